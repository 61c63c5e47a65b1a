"""W∗ρ on a mesh, as an operator that follows the kernel's ``Constant``s."""

import copy
import math
from functools import cached_property

import firedrake
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape

from ..errors import InputError
from ..expressions import Live, Watch, terminals_of
from ..geometry import Graph, graph_of, require_unmoved
from ..geometry.density import checked_values, mesh_of
from ..support import Array, one_call, require
from ..support.arguments import as_number
from ..support.garbage import collect_garbage
from ..support.internals import Mesh
from ..support.parallel import Fetch, Numbering
from ..tape.block import Program, Shared
from ..tape.operations import LinearOperator
from .choice import FINEST_TOLERANCE, METHODS, choose, require_symmetric
from .cloud import Cloud
from .evaluator import Evaluator
from .kernels import Derived, Kernel, Newtonian, Shells
from .resolution import adapt_to_mesh
from .shells import ShellEvaluator
from .singularity import is_singular

_PRODUCT = PETSc.Log.Event("LandauConvolve")


class Operator:
    """The midpoint rule Σ_L W(x_K, x_L) |L| ρ_L + s_K |K| ρ_K, for a kernel's profile W and the self terms s.

    It is taken at the centroids x_K, and optionally, without self terms, at the faces too.
    """

    def __init__(self, kernel: Evaluator, graph: Graph, tolerance: float, method: str, at_faces: bool) -> None:
        self.graph, self.kernel, self._at_faces = graph, kernel, at_faces
        points, volumes = graph.centroids, graph.volumes
        if at_faces:
            faces = graph.face_points[graph.edges.tails < graph.size]
            points, volumes = np.concatenate([points, faces]), np.pad(volumes, (0, len(faces)))
        self._cloud = Cloud(graph.comm, points, volumes)
        kernel.refresh()
        kernel.is_singular = is_singular(kernel, graph)
        if kernel.is_symmetric:
            require_symmetric(kernel, self._cloud)
        self._self_terms = adapt_to_mesh(kernel, graph, self._cloud, tolerance, method, at_faces)
        self.sum, self.method, self.error, self.mean_magnitude = choose(kernel, self._cloud, tolerance, method)

    @one_call
    def apply(self, density: Array) -> Array:
        """The values at the centroids, followed by those at the edges if they were asked for."""
        graph = self.graph
        with _PRODUCT:
            masses = graph.volumes * density
            values = self.sum.apply(np.pad(masses, (0, self._cloud.size - graph.size)) if self._at_faces else masses)
            if self._self_terms is not None:
                values[: graph.size] += self._self_terms * masses
            if self._at_faces:
                values = np.concatenate([values[: graph.size], graph.complete_edges(values[graph.size :])])
        return values

    @cached_property
    def _edge_owners(self) -> Fetch:
        numbering = Numbering(self.graph.comm, self._cloud.size - self.graph.size)
        return Fetch(numbering, self.graph.complete_edges(numbering.first + np.arange(numbering.size)))

    def apply_reversed(self, values: Array) -> Array:
        """With sources where ``apply`` has its results. It is the transpose of ``apply`` for the kernel W(y, x)."""
        size = self.graph.size
        with _PRODUCT:
            sources = (
                np.concatenate([values[:size], self._edge_owners.add(values[size:])]) if self._at_faces else values
            )
            own = 0.0 if self._self_terms is None else self._self_terms * values[:size]
            return self.graph.volumes * (self.sum.apply(np.ascontiguousarray(sources))[:size] + own)


class Convolution:
    """(W∗ρ)(x) = ∫ W(x − y) ρ(y) dy at the centroids of a mesh, as a reusable operator.

    It follows changes of the kernel's ``Constant``s. Those that only scale it change nothing but a factor.

    Parameters
    ----------
    kernel
        W.
    mesh
        The mesh of the densities.
    tolerance
        The error of the sum over the cells is at most this times the largest value of |W|∗|ρ|, which is checked
        against exactly summed rows.
    method
        "auto", "direct", "fft" (on uniform grids), "lowrank" (Nyström's method) or "tree" (fast multipole).

    Examples
    --------
    >>> convolution = Convolution(kernels.Newtonian(), mesh, tolerance=1e-8)
    >>> potential = convolution.apply(rho)
    """

    def __init__(
        self,
        kernel: Kernel,
        mesh: Mesh,
        tolerance: float | None = 1e-6,
        *,
        method: str | None = "auto",
        _graph: Graph | None = None,
        _is_lazy: bool = False,
    ) -> None:
        """One that ``_is_lazy`` makes its operator at first use, since a symmetry may yet replace it."""
        if not isinstance(kernel, Kernel):
            raise InputError(f"Expected a Kernel, not {type(kernel).__name__}. Wrap a function in Kernel(...).")
        tolerance, method = as_number(tolerance, "tolerance", 1e-6), method or "auto"
        if not FINEST_TOLERANCE <= tolerance < 1:
            raise InputError(f"The tolerance must lie between {FINEST_TOLERANCE} and 1, not {tolerance}.")
        if method not in ("auto", *METHODS):
            raise InputError(f"Unknown method {method!r}; choose 'auto' or one of {METHODS}.")
        self.kernel, self.mesh, self.tolerance = kernel, mesh, tolerance
        self._requested, self._graph = method, _graph or graph_of(mesh)
        self.strength_ratio = 1.0  # over that of the convolution which this one replaces
        if self._graph.symmetry and not isinstance(kernel, Shells):
            self._evaluator: Evaluator = ShellEvaluator(kernel, self._graph)
        else:
            self._evaluator = Evaluator(kernel, mesh.geometric_dimension, self._graph.periods)
        self.expressions = self._evaluator.strength_expression, self._evaluator.profile_expression
        self.strength = Live(Watch(mesh.comm, self.expressions[0]), self._read_strength)
        self._at_cells, self._shared = self._live_operator(at_faces=False), Shared(mesh)
        if not _is_lazy:
            self._at_cells()

    def _read_strength(self) -> float:
        strength = self._evaluator.strength()
        require(self.mesh.comm, math.isfinite(strength), "The kernel's strength is NaN or infinite.")
        return strength

    def _live_operator(self, at_faces: bool) -> Live[Operator]:
        evaluator, graph, tolerance, method = self._evaluator, self._graph, self.tolerance, self._requested

        def build() -> Operator:
            collect_garbage(graph.comm)  # Frees what earlier rebuilds dropped.
            with PETSc.Log.Event("LandauConvSetUp"):
                return Operator(copy.copy(evaluator), graph, tolerance, method, at_faces)

        return Live(Watch(graph.comm, evaluator.profile_expression), build)

    @cached_property
    def _at_cells_and_faces(self) -> Live[Operator]:
        return self._live_operator(at_faces=True)

    def operator(self, at_faces: bool = False) -> Operator:
        """The current operator on arrays, without the factor ``strength()``."""
        return self._at_cells_and_faces() if at_faces else self._at_cells()

    def replaced(self, replacements: dict[firedrake.Constant, firedrake.Constant]) -> "Convolution":
        """The same with other ``Constant``s in the kernel."""
        return self._with(Derived(self.kernel, replacements), self._graph)

    def _with(self, kernel: Kernel, graph: Graph) -> "Convolution":
        return Convolution(kernel, self.mesh, self.tolerance, method=self._requested, _graph=graph, _is_lazy=True)

    def around_axis(self, graph: Graph) -> "Convolution":
        """The same on a solid of revolution."""
        if not isinstance(self.kernel, Newtonian):
            return self._with(self.kernel, graph)
        if len(graph.periods):
            raise InputError(f"With symmetry={graph.symmetry!r} the Newtonian kernel takes no periods. Use a Field.")
        # Its formula depends on the dimension of space.
        result = self._with(self.kernel.averaged_over_shells(graph.symmetry == "spherical"), graph)
        unit = Newtonian(), Newtonian().averaged_over_shells(graph.symmetry == "spherical")
        plain, revolved = (Evaluator(kernel, graph.dimension, graph.periods).strength() for kernel in unit)
        result.strength_ratio = revolved / plain
        return result

    @cached_property
    def _reflected(self) -> "Convolution":
        return self._with(Derived(self.kernel, {}, True), self._graph)

    def transposed(self) -> "Convolution":
        """The convolution with W(y, x)."""
        return self if self.kernel.symmetric else self._reflected

    def apply_transposed(self, values: Array, at_faces: bool = False) -> Array:
        """The transpose of ``operator``'s product."""
        return self.transposed().operator(at_faces).apply_reversed(values)

    def has_kernel_of(self, other: "Convolution") -> bool:
        return other is self or self._evaluator.is_written_as(other.kernel)

    def require_mesh(self, mesh: Mesh) -> None:
        if mesh is not self.mesh:
            raise InputError("The Convolution was built on another mesh than the density's.")
        require_unmoved(mesh, self._graph, "Convolution")

    @property
    def method(self) -> str:
        """The method in use."""
        return self.operator().method

    @property
    def error(self) -> float:
        """The relative error on the sample rows."""
        return self.operator().error

    @property
    def bytes(self) -> int:
        """The memory that the operator keeps on this rank."""
        return self.operator().sum.bytes

    def apply(self, rho: firedrake.Function) -> firedrake.Function:
        """W∗ρ as a new DG0 ``Function``. ``rho`` may have either sign."""
        self.require_mesh(mesh_of(rho))
        values = checked_values(rho, may_be_negative=True)
        result = firedrake.Function(rho.function_space(), name="convolution")
        result.dat.data[:] = product = self._product(values)
        if annotate_tape():
            program = Program(self._shared, terminals_of(*self.expressions))
            given = [program.input([rho], values)]
            operation = LinearOperator(given, self._product, lambda seed: self.strength() * self.apply_transposed(seed))
            program.close([(program.add(operation, product), [result])])
        return result

    def _product(self, values: Array) -> Array:
        return self.strength() * self.operator().apply(values)
