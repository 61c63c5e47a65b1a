"""Choosing the steps of a run."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..discrete import diagnostics
from ..discrete.balance import balances_at, rate_of_change
from ..discrete.forcing import Forcing
from ..errors import ConvergenceError, InputError, StepError
from ..support.arrays import EPSILON, Array, combined
from .implicit import ImplicitSolver
from .schemes import Scheme, Step
from .state import State

_SAFETY, _MOST_GROWTH, _MOST_SHRINKAGE = 0.85, 2.5, 0.1
_MOST_REJECTIONS = 40
# Formulas of higher order than two are unstable if the steps grow faster.
_STABLE_GROWTH = 1.5
# A past of steps so much longer than the next no longer describes the solution.
_FORGOTTEN = 0.2
# The bound on the error of lagging is about twice too large, and overrules the usual estimate only if it is far above.
_SLACK = 6.0


# Tries a step from a state, at a time and with a length.
Attempt = Callable[[State, float, float], Step]


class Advance(NamedTuple):
    state: State  # that the step started from, perhaps without its past
    step: Step
    dt: float
    reached: float
    next_dt: float


def _round_off(t: float, target: float) -> float:
    return 4 * EPSILON * max(abs(t), abs(target))


class FixedSteps:
    rejected = 0

    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._origin, self._dt, self._count = math.nan, math.nan, 0

    def step_towards(self, target: float, state: State, t: float, dt: float, is_disturbed: bool) -> Advance:
        """Take one step, no further than the target."""
        if dt != self._dt or t != self._origin + self._count * dt:
            # Counting steps from an origin keeps round-off from piling up in the time.
            self._origin, self._dt, self._count = t, dt, 0
        self._count += 1
        reached = self._origin + self._count * dt
        if reached >= target - 1e-6 * dt:
            # A step that fits up to round-off keeps its length, and so its factors.
            reached, dt = target, dt if abs(reached - target) <= 4 * _round_off(t, target) else target - t
        if reached == t:
            raise StepError(f"dt = {dt:g} is too small to move t = {t:g}.")
        return Advance(state, self._attempt(state, t, dt), dt, reached, self._dt)


class AdaptiveSteps:
    """The local error is estimated from the distance to the extrapolated past, which costs no solve.

    The past says nothing of a jump in the data or of a pulse to come, so those are looked for, and cost further solves.
    """

    def __init__(
        self,
        attempt: Attempt,
        solver: ImplicitSolver,
        forcing: Forcing,
        scheme: Scheme,
        tolerance: float,
        max_dt: float,
    ) -> None:
        self._attempt, self._solver, self._forcing, self._scheme = attempt, solver, forcing, scheme
        self._system = solver.system
        self._tolerance, self._max_dt = tolerance, max_dt
        self._floors: list[float] | None = None
        self.rejected = 0

    def step_towards(self, target: float, state: State, t: float, wanted: float, is_disturbed: bool) -> Advance:
        """``is_disturbed`` says that the user has changed some data since the last step."""
        wanted, growth = min(wanted, self._max_dt), _MOST_GROWTH
        failure: StepError | None = None
        self._floors = None
        # A switch within round-off of either end counts as being there.
        margin, horizon = 16 * _round_off(t, t + wanted) + 1e-12 * wanted, min(target, t + 2 * wanted)
        if t + margin < (switch := self._forcing.next_switch(t + margin, horizon)) < horizon - margin:
            target = switch
        if state.past and not is_disturbed:
            span = t - state.past[0][1] / 2, t + 2 * margin
            is_disturbed = self._forcing.next_switch(*span) < span[1] or bool(
                self._forcing.surprises(span[0], t + min(wanted, target - t) / 2)
            )
        for _ in range(_MOST_REJECTIONS):
            remaining = target - t
            dt = remaining if remaining <= wanted * (1 + 1e-9) else min(wanted, remaining / 2)
            if dt < remaining and dt <= 4 * _round_off(t, t):
                break
            try:
                step = self._attempt(state, t, dt)
                error, order = self._error(state, step, t, dt)
                if error <= self._tolerance and is_disturbed and state.past:
                    error = max(error, self._by_halves(state, step, t, dt) / 2)
                factor = _SAFETY * (self._tolerance / max(error, 1e-300)) ** (1 / (order + 1))
                if error <= self._tolerance and (missed := self._missed_time(state, step, t, dt)) is not None:
                    factor = min((missed - t) / dt / 2, 0.5)
                elif error <= self._tolerance:
                    self._require_falling_energy(state, step)
                    if state.past and error > self._tolerance / 2:
                        # Steps that have to shrink, as before a blow-up, will have to shrink again.
                        factor *= float(np.clip(dt / state.past[0][1], 0.7, 1))
                    growth = min(growth, _MOST_GROWTH if order <= 2 else _STABLE_GROWTH)
                    # A step that was cut short to land does not hold back the next.
                    proposal = min(dt * factor, max(growth * dt, wanted), self._max_dt)
                    next_dt = wanted if wanted <= proposal < 1.15 * wanted else proposal
                    return Advance(state, step, dt, target if dt == remaining else t + dt, next_dt)
            except StepError as error:
                failure, factor = error, 0.25
            self.rejected += 1
            wanted, growth = dt * max(factor, _MOST_SHRINKAGE), 1.0
            if state.past and wanted < _FORGOTTEN * state.past[0][1]:
                state = State(state.densities)
        raise failure or ConvergenceError(f"No step from t = {t:g} meets the tolerance; the last tried was {dt:.3g}.")

    def _error(self, state: State, step: Step, t: float, dt: float) -> tuple[float, int]:
        """The relative l1 error of the step, and the order of that estimate."""
        if self._floors is None:
            # A species that starts from nothing has the same relative error at any step, so the
            # mass that it gains in the first attempt stands as its size for the retries.
            integrate = self._system.graph.integrate
            self._floors = [integrate(new) * (integrate(old) == 0) for old, new in zip(state.densities, step.densities)]
        order = min(step.order or self._scheme.order, len(state.past))
        if not order:
            return 2 * self._by_halves(state, step, t, dt), 1
        # Milne's device: the scheme's error and the extrapolation's are known multiples of the same derivative.
        spans = state.spans(dt)[: order + 1] / dt
        own = self._scheme.error_constant(spans[:order])
        share = own / (own + spans.prod() / math.factorial(order + 1))
        error = share * self._distance(step.densities, state.extrapolated(dt, order)) + self._limited(step)
        return max(error, (error + self._of_lagging(step, dt)) / _SLACK), order

    def _of_lagging(self, step: Step, dt: float) -> float:
        """What explicit terms add. Where they nearly cancel diffusion, that far exceeds the rest of the error."""
        system = self._system
        if step.laggings is None or not any(system.lagged(step.laggings[0])):
            return 0.0
        point = self._solver.complete(step.densities)
        used, ideal = (
            rate_of_change(system, balances_at(system, point, system.felt(point, own))) for own in step.laggings
        )
        # Within a long step the density only adjusts to the error in what it feels.
        gap = combined(step.laggings[0].blend) - combined(step.laggings[1].blend)
        return min(self._distance(step.densities, step.densities + shift) for shift in (dt * (used - ideal), gap))

    def _by_halves(self, state: State, step: Step, t: float, dt: float) -> float:
        half = self._attempt(state, t, dt / 2).densities
        middle = state.advanced(half, dt / 2) if state.past else State(half)
        return self._distance(step.densities, self._attempt(middle, t + dt / 2, dt / 2).densities)

    def _missed_time(self, state: State, step: Step, t: float, dt: float) -> float | None:
        """A time within the step whose data it did not resolve, and would have changed its result."""
        for time in self._forcing.surprises(t + 1e-9 * dt, t + (1 - 1e-9) * dt):
            with self._system.pinned_at(time):
                if self._distance(step.densities, self._attempt(state, t, dt).densities) > self._tolerance:
                    return time
        return None

    def _distance(self, densities: Array, others: Array) -> float:
        integrate = self._system.graph.integrate
        sizes = [integrate(row) for row in np.maximum(np.abs(densities), np.abs(others))]
        gaps = [integrate(row) for row in np.abs(densities - others)]
        return max(gap / (max(size, floor) or 1.0) for gap, size, floor in zip(gaps, sizes, self._floors or ()))

    def _limited(self, step: Step) -> float:
        moved = step.limiter.mass_moved
        return moved and moved / self._system.graph.integrate(step.densities)

    def _require_falling_energy(self, state: State, step: Step) -> None:
        system = self._system
        if system.is_gradient_flow:
            before, after = (diagnostics.free_energy(system, each) for each in (state.densities, step.densities))
            if after - before > 1e-13 * diagnostics.energy_scale(system, step.densities):
                raise StepError("Every step that was tried raises the free energy.")


def step_control(
    attempt: Attempt, solver: ImplicitSolver, forcing: Forcing, scheme: Scheme, tolerance: float | None, max_dt: float
) -> FixedSteps | AdaptiveSteps:
    if tolerance is not None and not 1e-13 <= tolerance < 1:
        raise InputError(f"The tolerance must lie between 1e-13 and 1, not {tolerance}.")
    if not max_dt > 0 or (tolerance is None and max_dt < math.inf):
        raise InputError("max_dt must be positive, and needs a tolerance.")
    return (
        FixedSteps(attempt) if tolerance is None else AdaptiveSteps(attempt, solver, forcing, scheme, tolerance, max_dt)
    )
