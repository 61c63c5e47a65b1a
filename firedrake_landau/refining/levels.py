"""One problem, solved on uniform refinements of a mesh and averaged back onto it."""

import warnings
from typing import NamedTuple

import firedrake
import numpy as np
from pyadjoint import no_annotations

from ..discrete import State
from ..errors import MeshError
from ..geometry import graph_of
from ..stepper import Stepper
from ..stepping.bdf import BDF
from ..support import Array, norms, plex, require, sum_into
from ..support.internals import Mesh
from ..terms.accuracy import mean_peclet_number
from .setups import Setup, posed

# Above this, upwinding would keep the first few levels from second order.
_DRIFT_DOMINATES = 1.5
_FIRST_STEP = 1e-3  # of the run; the step control corrects it.
# The linear solves are the first factor better than the steps, down to round-off.
_SOLVER_MARGIN, _ROUND_OFF = 30, 1e-13
_NESTED = 1e-6  # A cell's children fill it to this fraction, if the mesh's coordinates were refined with it.


class Run(NamedTuple):
    averages: Array  # on the base mesh
    warnings: list[warnings.WarningMessage]


class _Unrecorded(Stepper):
    def _diagnostics(self, state: State, energy: float) -> dict[str, float]:
        return {}


class Levels:
    def __init__(self, setup: Setup, mesh: Mesh, until: float) -> None:
        self._setup, self._until, self._face_value = setup, until, "harmonic"
        self._meshes, self._runs = [mesh], dict[tuple[int, float], Run]()
        self._first_step = _FIRST_STEP * until or 1.0
        first = self._stepper(0, 0.0)
        if mesh.extruded:
            raise MeshError("An extruded mesh cannot be refined here. Use tetrahedra or hexahedra.")
        self.system, self.graph, self.start = first.system, first.system.graph, first.rho
        self._ancestors = [np.arange(self.graph.size)]
        if mean_peclet_number(self.system, first.point()) > _DRIFT_DOMINATES:
            self._face_value = "reconstructed"

    def cells(self, level: int) -> int:
        return self.graph.global_size * 2 ** (self.graph.dimension * level)

    def _stepper(self, level: int, tolerance: float) -> Stepper:
        t, dt = firedrake.Constant(0.0), firedrake.Constant(self._first_step)
        model, rho = posed(self._setup, self._meshes[level], t)
        options = {"ksp_rtol": max(tolerance / _SOLVER_MARGIN, _ROUND_OFF)}
        return _Unrecorded(model, BDF(), t, dt, rho, face_value=self._face_value, solver_parameters=options)

    def _refine(self) -> None:
        fine, parents = plex.uniformly_refined(self._meshes[-1])
        old, new = graph_of(self._meshes[-1]), graph_of(fine)
        gaps = np.abs(sum_into(parents, new.volumes, old.size) / old.volumes - 1)
        shifts = norms(new.centroids - old.centroids[parents])
        is_nested = (gaps < _NESTED).all() and (shifts <= norms(np.ptp(old.cells.vertices, axis=1))[parents]).all()
        message = "The refined mesh does not fit the given one, as happens if a periodic mesh has been moved."
        require(old.comm, is_nested or plex.follows_a_surface(self._meshes[0]), message, MeshError)
        self._meshes.append(fine)
        self._ancestors.append(self._ancestors[-1][parents])

    @no_annotations
    def run(self, level: int, tolerance: float) -> Run:
        """Warnings are held back, since those of coarse levels need not apply to the result."""
        if (level, tolerance) not in self._runs:
            while len(self._meshes) <= level:
                self._refine()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                stepper = self._stepper(level, tolerance)
                history = stepper.run(self._until, tolerance=tolerance, progress=False)
            if history.steps:
                self._first_step = min(self._first_step, 0.9 * history.dt[1])
            volumes, ancestors = stepper.system.graph.volumes, self._ancestors[level]
            fine = stepper.system.densities.split(stepper.state.densities).values()
            sizes, *masses = (sum_into(ancestors, volumes * values, self.graph.size) for values in (1, *fine))
            self._runs[level, tolerance] = Run(np.concatenate([mass / sizes for mass in masses]), caught)
        return self._runs[level, tolerance]
