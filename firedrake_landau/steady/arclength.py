"""Pseudo-arclength continuation: Newton's method for R(x, p) = 0 in a plane normal·((x, p) − guess) = 0."""

import firedrake
import numpy as np

from ..discrete import Density, State
from ..errors import ConvergenceError, DomainError
from ..support import TINY, Array, internals, largest, total
from .equations import SteadyEquations, gibbs_densities
from .relaxation import Relaxation
from .timescales import diffusive_rate, slowest_process

_ITERATIONS = 25  # of the corrector, beyond which a shorter step is cheaper
_FIRST_STEP, _DIVERGING = 1e-3, 10  # Its first step is expected to be this long, and none to grow by this factor.
_LEAST_SIZE = 1e-3  # A species that is dying out, or just appearing, counts as no less than this fraction of its past.
_SHIFT, _TOLERANCE = 1e-6, 1e-8  # of the parameter's span for a difference quotient, and of the solves with it
# A shift of the Jacobian, relative to the slowest rate, keeps steps finite along a symmetry's neutral directions.
_DAMPING, _LEAST_DAMPING = 1e-2, 1e-7
# Points and directions are arrays: this rank's unknowns, and then the parameter, which is the same on every rank.
UNKNOWNS, PARAMETER = slice(-1), -1


class Curve:
    """Lengths are relative: to the densities at the start of a step, and to the parameter's ``span``.

    The conserved sums keep the values that they have at ``start``.
    """

    def __init__(
        self, relaxation: Relaxation, start: State, parameter: firedrake.Constant, span: float, tolerance: float
    ) -> None:
        self.system, self.subsystem, self._options = relaxation.system, relaxation.subsystem, relaxation.options
        self._start, self._parameter, self._span, self._tolerance = start, parameter, span, tolerance
        self.solve_algebraic = relaxation.solve_algebraic
        self._masses = self.system.densities.part_masses(start.densities)
        self.origin = np.append(self.subsystem.unknowns.join(start.values), float(parameter))
        self._most: dict[Density, float] = {}
        self.measure_from(self.origin)

    def state(self, vector: Array) -> State:
        """It also gives the parameter this value."""
        internals.set_parameter(self._parameter, vector[PARAMETER])
        return self.subsystem.state(vector[UNKNOWNS], self._start)

    def direction(self, densities: Array) -> Array:
        """Only the densities change."""
        return np.append(self.subsystem.embedded(densities), 0.0)

    def measure_from(self, vector: Array) -> None:
        system, state, sizes = self.system, self.state(vector), {}
        for density in system.densities:
            peak = largest(system.comm, np.abs(state[density]))
            sizes[density] = peak and peak * np.sqrt(density.graph.integrate((state[density] / peak) ** 2))
        # Each density has its own unit, unless the branch starts without it.
        self._most = {d: max(size, most) if (most := self._most.get(d, size)) else 0 for d, size in sizes.items()}
        least = {
            d: _LEAST_SIZE * (most or max(sizes.values())) or np.sqrt(d.graph.volume) for d, most in self._most.items()
        }
        self.weights = system.densities.join(
            {d: np.sqrt(d.graph.volumes) / max(size, least[d]) for d, size in sizes.items()}
        )
        self._metric = self.subsystem.embedded(self.weights**2)
        self._gibbs, self._rate = gibbs_densities(system, state), diffusive_rate(system, state)
        self._slowest = slowest_process(system, state, self._gibbs, self._options).rate

    def dot(self, left: Array, right: Array) -> float:
        product = total(self.system.comm, float(left[UNKNOWNS] @ (self._metric * right[UNKNOWNS])))
        return product + float(left[PARAMETER] * right[PARAMETER]) / self._span**2

    def unit(self, vector: Array) -> Array:
        return self.dot(vector, vector) ** -0.5 * vector

    def _equations(self, vector: Array, damping: float) -> SteadyEquations:
        step = 1 / (max(damping, _LEAST_DAMPING) * self._slowest)
        state, masses = self.state(vector), self._masses
        return SteadyEquations(self.subsystem, state, step, masses, gibbs=self._gibbs, gibbs_rate=self._rate)

    def _solve(self, vector: Array, damping: float, with_correction: bool) -> tuple[Array, Array]:
        """The derivative by the parameter, and Newton's step at a fixed parameter."""
        newton, shift = self.subsystem.newton, _SHIFT * self._span
        shifted = np.append(vector[UNKNOWNS], vector[PARAMETER] + shift)
        beside = newton.linearise(self._equations(shifted, damping), vector[UNKNOWNS])
        here = newton.linearise(self._equations(vector, damping), vector[UNKNOWNS])
        if not here.magnitude.any():  # The equations of an empty state have no size of their own.
            here.weights = beside.weights
        here.prepare()
        derivative = here.solve((here.values - beside.values) / shift, _TOLERANCE)[0]
        correction = here.solve(-here.values, _TOLERANCE)[0] if with_correction else 0 * derivative
        return np.append(derivative, 1.0), np.append(correction, 0.0)

    def tangent(self, vector: Array, previous: Array) -> Array:
        """The unit tangent that continues the previous one."""
        derivative = self.unit(self._solve(vector, 0.0, False)[0])
        return derivative if self.dot(derivative, previous) >= 0 else -derivative

    def _restrained(self, start: Array, proposed: Array) -> Array:
        unknowns = self._equations(start, 0.0).restrained(start[UNKNOWNS], proposed[UNKNOWNS])
        return np.append(unknowns, proposed[PARAMETER])

    def corrected(self, origin: Array, guess: Array, normal: Array) -> tuple[Array, int]:
        """The steady state in the plane through the guess, and the number of iterations that it took."""
        point, sizes = self._restrained(origin, guess), [_FIRST_STEP]
        for iteration in range(1, _ITERATIONS):
            try:
                derivative, step = self._solve(point, _DAMPING * sizes[-1], True)
            except DomainError:
                break
            missing = self.dot(normal, guess - point - step)
            step = step + missing / (self.dot(normal, derivative) or TINY) * derivative
            sizes.append(self.dot(step, step) ** 0.5)
            if not sizes[-1] <= _DIVERGING * min(max(sizes[1], self._tolerance), 1):
                break
            point = self._restrained(point, point + step)
            if sizes[-1] <= self._tolerance:
                return point, iteration
        raise ConvergenceError(f"No steady state was found near the parameter value {guess[PARAMETER]:.6g}.")
