"""One problem, solved on uniform refinements of a mesh and averaged back onto it."""

import warnings
from typing import NamedTuple

import firedrake
import numpy as np

from ..discrete.diagnostics import mean_peclet_number
from ..errors import MeshError
from ..geometry import graph_of
from ..stepper import Stepper
from ..stepping.bdf import BDF
from ..support import plex
from ..support.arrays import Array, norms, sum_into
from ..support.internals import Mesh
from ..support.parallel import largest, require, smallest
from .setups import Setup, posed

# Above this, upwinding would keep the first few levels from second order.
_DRIFT_DOMINATES = 1.5


class Run(NamedTuple):
    averages: Array  # on the base mesh
    warnings: list[warnings.WarningMessage]


class Levels:
    def __init__(self, setup: Setup, mesh: Mesh, until: float) -> None:
        self._setup, self._until, self._face_value = setup, until, "harmonic"
        self._meshes, self._runs = [mesh], dict[tuple[int, float], Run]()
        self._first_step = 1e-3 * until or 1.0
        first = self._stepper(0, 1e-8)
        if mesh.extruded:
            raise MeshError("An extruded mesh cannot be refined here. Use tetrahedra or hexahedra.")
        self.system, self.graph = first.system, first.system.graph
        self._ancestors = [np.arange(self.graph.size)]
        if mean_peclet_number(self.system, first.point()) > _DRIFT_DOMINATES:
            self._face_value = "reconstructed"

    def cells(self, level: int) -> int:
        return self.graph.global_size * 2 ** (self.graph.dimension * level)

    def _stepper(self, level: int, tolerance: float) -> Stepper:
        t, dt = firedrake.Constant(0.0), firedrake.Constant(self._first_step)
        model, rho = posed(self._setup, self._meshes[level], t)
        options = {"ksp_rtol": max(tolerance / 30, 1e-13)}
        return Stepper(model, BDF(), t, dt, rho, face_value=self._face_value, solver_parameters=options)

    def _refine(self) -> None:
        fine, parents = plex.uniformly_refined(self._meshes[-1])
        old, new = graph_of(self._meshes[-1]), graph_of(fine)
        gaps = np.abs(sum_into(parents, new.volumes, old.size) / old.volumes - 1)
        shifts = norms(new.centroids - old.centroids[parents])
        is_nested = (gaps < 1e-6).all() and (shifts <= norms(np.ptp(old.cells.vertices, axis=1))[parents]).all()
        require(
            old.comm,
            is_nested or plex.follows_a_surface(self._meshes[0]),
            "The refined mesh does not fit the given one, as happens if a periodic mesh has been moved.",
            MeshError,
        )
        self._meshes.append(fine)
        self._ancestors.append(self._ancestors[-1][parents])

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
            sizes, *masses = (
                sum_into(ancestors, volumes * row, self.graph.size) for row in (1, *stepper.state.densities)
            )
            self._runs[level, tolerance] = Run(np.array(masses) / sizes, caught)
        return self._runs[level, tolerance]

    def has_front(self, averages: Array) -> bool:
        comm, pairs = self.graph.comm, zip(self.system.species, averages)
        return any(own.is_degenerate and smallest(comm, row) < 1e-10 * largest(comm, row) for own, row in pairs)

    def distance(self, left: Array, right: Array) -> float:
        """In l1, relative to the mass, for the species where it is largest."""
        integrate = self.graph.integrate
        return max(integrate(np.abs(a - b)) / (integrate(np.maximum(a, b)) + 1e-300) for a, b in zip(left, right))
