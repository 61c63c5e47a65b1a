"""Pseudo-arclength steps along a curve of steady states."""

from dataclasses import dataclass

import firedrake
import numpy as np

from ..discrete.point import Point
from ..errors import ConvergenceError, DomainError
from ..support import internals
from ..support.arrays import Array
from ..support.parallel import largest, total
from .equations import SteadyEquations, gibbs_species
from .relaxation import Relaxation
from .timescales import diffusive_rate, slowest_process

_ITERATIONS = 25
# A shift of the Jacobian, relative to the slowest rate, keeps steps finite along a symmetry's neutral directions.
_DAMPING, _LEAST_DAMPING = 1e-2, 1e-7


@dataclass(frozen=True, eq=False)
class Vector:
    """A point or a direction in the space of all unknowns and the parameter."""

    unknowns: Array
    parameter: float

    def plus(self, length: float, other: "Vector") -> "Vector":
        return Vector(self.unknowns + length * other.unknowns, self.parameter + length * other.parameter)

    def times(self, factor: float) -> "Vector":
        return Vector(factor * self.unknowns, factor * self.parameter)


class Curve:
    """Lengths are relative: to the densities at the start of a step, and to the parameter's ``span``.

    The conserved sums keep the values that they have at ``start``.
    """

    def __init__(
        self, relaxation: Relaxation, start: Point, parameter: firedrake.Constant, span: float, tolerance: float
    ) -> None:
        self.system, self.unknowns, self._options = relaxation.system, relaxation.unknowns, relaxation.options
        self._start, self._parameter, self._span, self._tolerance = start, parameter, span, tolerance
        self._graph = graph = self.system.graph
        self._masses = graph.parts.sums(graph.volumes * np.asarray(start.densities))
        self.measure_from(Vector(self.unknowns.vector(start), float(parameter)))

    def point(self, vector: Vector) -> Point:
        """It also gives the parameter this value."""
        internals.set_parameter(self._parameter, vector.parameter)
        return self.unknowns.plain_point(vector.unknowns, self._start)

    def direction(self, densities: Array) -> Vector:
        """Only the densities change."""
        unknowns = np.zeros(self.unknowns.layout.size)
        for species, block in self.unknowns.densities.items():
            unknowns[self.unknowns.layout.blocks[block]] = densities[species]
        return Vector(unknowns, 0.0)

    def measure_from(self, vector: Vector) -> None:
        system, graph, point = self.system, self._graph, self.point(vector)
        rows = np.asarray(point.densities)
        peaks = [largest(graph.comm, row) for row in rows]
        sizes = np.array(
            [peak and peak * np.sqrt(graph.integrate((row / peak) ** 2)) for peak, row in zip(peaks, rows)]
        )
        # A species that is dying out, or just appearing, is measured against the others.
        sizes = np.maximum(sizes, 1e-3 * sizes.max()) if sizes.any() else sizes + np.sqrt(graph.volume)
        self.weights = np.sqrt(graph.volumes) / sizes[:, None]
        self._metric = self.direction(self.weights**2).unknowns
        self._gibbs, self._rate = gibbs_species(system, point), diffusive_rate(system, point)
        self._slowest = slowest_process(system, point, self._gibbs, self._options).rate

    def dot(self, left: Vector, right: Vector) -> float:
        product = total(self._graph.comm, float(left.unknowns @ (self._metric * right.unknowns)))
        return product + left.parameter * right.parameter / self._span**2

    def unit(self, vector: Vector) -> Vector:
        return vector.times(self.dot(vector, vector) ** -0.5)

    def _equations(self, vector: Vector, damping: float) -> SteadyEquations:
        step = 1 / (max(damping, _LEAST_DAMPING) * self._slowest)
        return SteadyEquations(
            self.unknowns, self.point(vector), step, masses=self._masses, gibbs=self._gibbs, gibbs_rate=self._rate
        )

    def _solve(self, vector: Vector, damping: float, with_correction: bool) -> tuple[Vector, Vector]:
        """The slope by the parameter, and Newton's step at a fixed parameter."""
        newton, shift = self.unknowns.newton, 1e-6 * self._span
        beside = newton.linearise(
            self._equations(Vector(vector.unknowns, vector.parameter + shift), damping), vector.unknowns
        )
        here = newton.linearise(self._equations(vector, damping), vector.unknowns)
        here.prepare()
        slope = here.solve((here.values - beside.values) / shift, 1e-8)[0]
        return Vector(slope, 1.0), Vector(here.solve(-here.values, 1e-8)[0] if with_correction else 0 * slope, 0.0)

    def tangent(self, vector: Vector, previous: Vector) -> Vector:
        """The unit tangent that continues the previous one."""
        slope = self.unit(self._solve(vector, 0.0, False)[0])
        return slope.times(1 if self.dot(slope, previous) >= 0 else -1)

    def _restrained(self, start: Vector, proposed: Vector) -> Vector:
        return Vector(self._equations(start, 0.0).restrained(start.unknowns, proposed.unknowns), proposed.parameter)

    def corrected(self, origin: Vector, guess: Vector, normal: Vector) -> tuple[Vector, int]:
        """The steady state in the plane through the guess, and the number of iterations that it took."""
        point, sizes = self._restrained(origin, guess), [1e-3]
        for iteration in range(1, _ITERATIONS):
            try:
                slope, step = self._solve(point, _DAMPING * sizes[-1], True)
            except DomainError:
                break
            missing = self.dot(normal, guess.plus(-1, point).plus(-1, step))
            step = step.plus(missing / (self.dot(normal, slope) or 1e-300), slope)
            sizes.append(self.dot(step, step) ** 0.5)
            if not sizes[-1] <= min(10 * max(sizes[1], self._tolerance), 10):
                break
            proposed = point.plus(1, step)
            point = self._restrained(point, proposed)
            if sizes[-1] <= self._tolerance:
                return point, iteration
        raise ConvergenceError(f"No steady state was found near the parameter value {guess.parameter:.6g}.")
