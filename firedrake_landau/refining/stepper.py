"""A stepper that refines its mesh where the density needs it, and gives cells back."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress

import firedrake
import numpy as np
from pyadjoint import annotate_tape

from ..adjoint.calls import listed
from ..adjoint.readings import opaque
from ..errors import AccuracyWarning, DomainError, InputError, MeshError
from ..expressions import Memo
from ..geometry import graph_of
from ..output.checkpoint import Checkpoint
from ..stepper import Stepper
from ..stepping.control import Advance
from ..stepping.levels import TimeLevels
from ..stepping.schemes import Scheme
from ..support import Array, largest, plex, total
from ..support.internals import Mesh
from .setups import Setup, cell_limit, posed
from .sizes import cell_count, refined, transferred, wanted_cells

_RESOLUTIONS = {2: 2e-5, 3: 1e-4}  # by dimension; a smooth bump then gets some thousands of cells
# The mesh is refined once some cell should be this many. That is well above what is split, so it is seldom.
_OVERDUE = 3.0
# It is made afresh from the base mesh once this share of its cells could be given back.
_SPARE = 0.3
_SAME_VOLUME = 1e-9  # Refinement keeps the domain's volume to round-off.
_NEEDLESS = 0.15  # A cell that should be less than this many could be merged with its siblings.
# At the start the mesh is refined up to so many times, until it is this fraction of overdue.
_FIRST_PASSES, _FRESH = 25, 0.7


class RefiningStepper(Stepper):
    """A ``Stepper`` on triangles or tetrahedra whose ``mesh``, ``model`` and ``rho`` change as it goes.

    Parameters
    ----------
    setup
        ``setup(mesh, t)`` returns ``(model, rho)`` on any mesh; ``rho`` is used only at the start.
    mesh
        No cell is ever coarser than those of this one.
    resolution
        A cell's volume times the density's variation around it is kept to about this fraction of the mass. The default
        is 2e-5 on triangles and 1e-4 on tetrahedra.
    max_cells
        Refinement stops there, with a warning. The other parameters are those of ``Stepper``.
    """

    def __init__(
        self,
        setup: Setup,
        mesh: Mesh,
        scheme: Scheme,
        t: firedrake.Constant,
        dt: firedrake.Constant,
        *,
        resolution: float | None = None,
        max_cells: int | None = None,
        face_value: str | None = "harmonic",
        solver_parameters: Mapping[str, object] | str | None = None,
        options_prefix: str | None = None,
    ) -> None:
        model, rho = posed(setup, mesh, t)
        options = {"face_value": face_value, "solver_parameters": solver_parameters, "options_prefix": options_prefix}
        super().__init__(model, scheme, t, dt, rho, **options)  # type: ignore[arg-type]
        graph = self.system.graph
        if graph.dimension == 1 or not graph.cells.shape.is_simplex or plex.follows_a_surface(mesh):
            raise MeshError("RefiningStepper needs a mesh of triangles or tetrahedra whose refinements keep its shape.")
        self._setup, self._base, self._most = setup, mesh, cell_limit(max_cells, math.inf)
        self._resolution = _RESOLUTIONS[graph.dimension] if resolution is None else resolution
        if not 0 < self._resolution < 1 or graph.global_size > self._most:
            raise InputError("resolution must lie between 0 and 1, and max_cells be at least the mesh's size.")
        self._base_size, self._mean_volume = graph.global_size, graph.volume / graph.global_size
        self._is_full, self._spare_at_best, self._last_wanted = False, 0.0, Memo[Array]()
        # At the start, each finer mesh sees the data itself.
        for _ in range(_FIRST_PASSES):
            finer, is_full = refined(self.mesh, self.system.graph, self._wanted(), self._most, passes=1)
            if finer is not self.mesh:
                self._bind(*posed(setup, finer, t))
            if is_full or largest(self.comm, self._wanted()) < _OVERDUE * _FRESH:
                break
        self._note(is_full)

    @property
    def mesh(self) -> Mesh:
        return self.system.mesh

    def resume(self, saved: Checkpoint) -> None:
        """Go on from a checkpoint, on its mesh. This stepper's own base mesh remains the coarsest."""
        if not math.isclose(graph_of(saved.mesh).volume, graph_of(self._base).volume, rel_tol=_SAME_VOLUME):
            raise InputError("The checkpoint's mesh is no refinement of this stepper's.")
        self._bind(*posed(self._setup, saved.mesh, self.t), saved.state_for)
        super().resume(saved)
        self._note(False)

    def _rows(self, densities: Array) -> list[Array]:
        return list(self.system.densities.split(densities).values())

    def _wanted(self, *others: Array) -> Array:
        """For the present densities and any others, which are likely to be the present ones next time."""
        each = [self._last_wanted(self._wanted_for, densities) for densities in (self.state.densities, *others)]
        return np.max(each, axis=0)

    def _wanted_for(self, densities: Array) -> Array:
        return wanted_cells(self.system.graph, self._rows(densities), self._resolution)

    def _spare(self, wanted: Array) -> float:
        """The share of the cells that are far finer than they need be. A graded mesh always has some."""
        graph = self.system.graph
        is_spare = (wanted < _NEEDLESS) & (graph.volumes < self._mean_volume / 2**graph.dimension)
        return total(self.comm, int(is_spare.sum())) / graph.global_size

    def _note(self, is_full: bool) -> None:
        self._spare_at_best = self._spare(self._wanted())
        self._warn_if(is_full)

    def _warn_if(self, is_full: bool) -> None:
        was_full, self._is_full = self._is_full, is_full
        if is_full and not was_full:
            message = "max_cells is reached, so the mesh no longer has the resolution that was asked for."
            warnings.warn(message, AccuracyWarning, stacklevel=4)

    def _begin(self) -> bool:
        return False

    def _take(
        self, propose: Callable[[TimeLevels], Advance], moves_clock: bool, tolerance: float | None = None
    ) -> Advance:
        """A failure puts the old mesh back, whose functions nothing has written to."""
        before, t = dict(vars(self)), self._time()
        block = opaque(self.system, self.rho, "a run on a mesh that changes") if annotate_tape() else None
        try:
            advance = super()._take(lambda state: self._resolved(propose, state), moves_clock)
        except BaseException:
            if self._time() == t:  # An interrupt may also come just after the step.
                vars(self).update(before)
            raise
        if block:
            fields = (term.unknown.function for term in self.system.algebraic)
            block.close([*listed(self.rho), *(function for function in fields if function is not None)])
        return advance

    def _resolved(self, propose: Callable[[TimeLevels], Advance], state: TimeLevels) -> Advance:
        """The step is repeated from the old densities, until the mesh suits both those and its result."""
        wanted = self._wanted((advance := propose(state)).step.densities)
        has_spare = self._spare(wanted) > self._spare_at_best + _SPARE * (1 - self._spare_at_best)
        is_wasteful = is_afresh = has_spare and cell_count(self.mesh) > self._base_size
        while is_wasteful or (largest(self.comm, wanted) > _OVERDUE and not self._is_full):
            mesh, is_full = refined(self._base if is_wasteful else self.mesh, self.system.graph, wanted, self._most)
            self._warn_if(is_full)
            if mesh is self.mesh:
                break
            self._move_to(mesh, advance.reached)
            wanted, is_wasteful = self._wanted((advance := propose(self.state)).step.densities), False
        if is_afresh:
            self._spare_at_best = self._spare(wanted)
        return advance

    def _move_to(self, mesh: Mesh, t: float) -> None:
        """If linear pieces leave the model's domain at the time t, constant ones are taken, which only average."""
        graph, rows, problem = self.system.graph, self._rows(self.state.densities), posed(self._setup, mesh, self.t)
        with suppress(DomainError):
            self._bind(*problem, lambda system: TimeLevels(transferred(graph, rows, system.graph)))
            self.system.set_time(t)
            for term in self.system.terms if self.system.is_nonlinear else ():
                term.require_defined(self._solver.solve_algebraic(self.state.densities, visible_only=True))
            return
        self._bind(*problem, lambda system: TimeLevels(transferred(graph, rows, system.graph, is_linear=False)))
