"""Pseudo-arclength steps along a curve of steady states."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import ConvergenceError
from ..solvers import krylov
from ..support import internals
from ..support.arrays import Array
from ..support.parallel import total
from .balance import Balance

_ITERATIONS = 25
# Keeps Newton's steps finite along the nearly neutral directions that a symmetry gives.
_DAMPING = 1e-2


@dataclass(frozen=True, eq=False)
class Vector:
    """A point or a direction in the space of densities and the parameter."""

    densities: Array
    parameter: float

    def plus(self, length: float, other: "Vector") -> "Vector":
        return Vector(self.densities + length * other.densities, self.parameter + length * other.parameter)

    def times(self, factor: float) -> "Vector":
        return Vector(factor * self.densities, factor * self.parameter)


class Curve:
    """Lengths are relative: to the densities at the start of a step, and to the parameter's ``span``."""

    def __init__(self, balance: Balance, parameter: Any, span: float, tolerance: float) -> None:
        self.balance, self._parameter, self._span, self._tolerance = balance, parameter, span, tolerance
        self._comm = balance.comm

    def _packed(self, vector: Vector) -> Array:
        """Rank 0 holds the parameter's entry."""
        last = [vector.parameter / self._span] * (self._comm.rank == 0)
        return np.concatenate([(self.balance.weights * vector.densities).ravel(), last])

    def _unpacked(self, packed: Array) -> Vector:
        weights = self.balance.weights
        parameter = self._span * total(self._comm, float(packed[weights.size :].sum()))
        return Vector(packed[: weights.size].reshape(weights.shape) / weights, parameter)

    def dot(self, left: Vector, right: Vector) -> float:
        return float(total(self._comm, self._packed(left) @ self._packed(right)))

    def unit(self, vector: Vector) -> Vector:
        return vector.times(self.dot(vector, vector) ** -0.5)

    def image(self, point: Vector) -> Array:
        internals.set_parameter(self._parameter, point.parameter)
        return self.balance(point.densities)

    def _solve(self, point: Vector, normal: Vector, rhs: Vector, damping: float, tolerance: float) -> Vector:
        """Solve with the Jacobian at the point, bordered by the derivative by the parameter and by the normal."""
        balance, shift = self.balance, 1e-6 * self._span
        more, less = (self.image(Vector(point.densities, point.parameter + sign * shift)) for sign in (1, -1))
        self.image(point)
        balance.linearise()

        def bordered(packed: Array) -> Array:
            change = self._unpacked(packed)
            response = balance.feedback(change.densities) + (more - less) * change.parameter / (2 * shift)
            return self._packed(
                Vector((1 + damping) * change.densities - response, self._span * self.dot(normal, change))
            )

        def precondition(packed: Array) -> Array:
            residual = self._unpacked(packed)
            return self._packed(Vector(balance.feedback.precondition(residual.densities), residual.parameter))

        return self._unpacked(krylov.gmres(self._comm, bordered, self._packed(rhs), tolerance, precondition)[0])

    def tangent(self, point: Vector, previous: Vector) -> Vector:
        """The unit tangent that continues the previous one."""
        return self.unit(self._solve(point, previous, Vector(0 * point.densities, self._span), 0.0, 1e-7))

    def corrected(self, guess: Vector, normal: Vector) -> tuple[Vector, int]:
        """The steady state in the plane through the guess, and the number of iterations that it took."""
        point, sizes = guess, [np.inf]
        for iteration in range(_ITERATIONS):
            image = self.image(point)
            sizes.append(self.balance.norm(point.densities - image))
            if any(species.energy for species in self.balance.system.species):
                self.balance.anchor = image
            if sizes[-1] <= self._tolerance:
                return Vector(image, point.parameter), iteration
            if sizes[-1] > 10 * sizes[1]:
                break
            rhs = Vector(image - point.densities, self._span * self.dot(normal, guess.plus(-1, point)))
            point = point.plus(1, self._solve(point, normal, rhs, _DAMPING * sizes[-1], 1e-4))
        raise ConvergenceError(f"No steady state was found near the parameter value {guess.parameter:.6g}.")
