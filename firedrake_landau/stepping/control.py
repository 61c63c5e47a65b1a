"""Choosing the steps of a run."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..discrete import balances_at, rate_of_change
from ..errors import ConvergenceError, InputError, StepError
from ..support.arrays import EMPTY, EPSILON, TINY, Array, combined
from .implicit import ImplicitSolver
from .levels import TimeLevels
from .pulses import ComingPulse
from .schemes import Scheme, Step

# The next step is dt × _SAFETY × (tolerance / error)^(1 / (order + 1)), within these factors.
_SAFETY, _MOST_GROWTH, _MOST_SHRINKAGE = 0.85, 2.5, 0.1
_AFTER_FAILURE, _MOST_REJECTIONS = 0.25, 40  # So many rejections shrink any step to round-off.
_LEAST_TREND = 0.7  # Steps that have had to shrink, as before a blow-up, are shrunk again by no more than this.
_LEAST_GROWTH = 1.15  # A smaller gain is not worth new factors.
_LANDING, _INSIDE = 1e-6, 1e-9  # Within these fractions of a step from its end, a target and a time are at that end.
_SAME_TIME = 128 * EPSILON  # A run takes times that are half as far apart for one and the same.
_INSTANT = 1e-12  # of the time. A step this short can still be followed by shorter ones.
_ROUND_OFF = 1e-13  # of a step's densities and energy, relative to their magnitudes
_LEAST_MASS = EMPTY / _ROUND_OFF  # Solves lose digits below this, so errors count against no less.
# Formulas of higher order than two are unstable if the steps grow faster.
_STABLE_GROWTH = 1.5
# A past of steps so much longer than the next no longer describes the solution.
_FORGOTTEN = 0.2
# The bound on the error of explicit terms is about twice too large, and counts only if it is far above the usual one.
_SLACK = 6.0


# Tries a step from the time levels, at a time and with a length.
Attempt = Callable[[TimeLevels, float, float], Step]


class Advance(NamedTuple):
    levels: TimeLevels  # that the step started from, perhaps without its past
    step: Step
    dt: float
    reached: float
    next_dt: float
    energy: float | None = None  # after the step, if it was needed


def _round_off(t: float, target: float) -> float:
    return 4 * EPSILON * max(abs(t), abs(target))


class FixedSteps:
    rejected = 0

    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._origin, self._dt, self._count = math.nan, math.nan, 0

    def step_towards(self, target: float, levels: TimeLevels, t: float, dt: float, is_disturbed: bool) -> Advance:
        """Take one step, no further than the target."""
        if dt != self._dt or t != self._origin + self._count * dt:
            # Counting steps from an origin keeps round-off from piling up in the time.
            self._origin, self._dt, self._count = t, dt, 0
        self._count += 1
        reached = self._origin + self._count * dt
        if reached >= target - _LANDING * dt:
            # A step that fits up to round-off keeps its length, and so its factors.
            reached, dt = target, dt if abs(reached - target) <= 4 * _round_off(t, target) else target - t
        if reached == t:
            raise StepError(f"dt = {dt:g} is too small to move t = {t:g}.")
        return Advance(levels, self._attempt(levels, t, dt), dt, reached, self._dt)


class AdaptiveSteps:
    """The local error is estimated from the distance to the extrapolated past, which costs no solve.

    The past says nothing of a jump in the data or of a pulse to come, so those are looked for, and cost further solves.
    """

    def __init__(
        self, attempt: Attempt, solver: ImplicitSolver, scheme: Scheme, tolerance: float, max_dt: float, until: float
    ) -> None:
        self._attempt, self._solver, self._forcing, self._scheme = attempt, solver, solver.forcing, scheme
        self._system = solver.system
        self._tolerance, self._max_dt = tolerance, max_dt
        self._floors: Array | None = None
        self._last_energy: tuple[Array | None, float] = None, math.nan
        self._pulse = ComingPulse(solver, until)
        self.rejected = 0

    def step_towards(self, target: float, levels: TimeLevels, t: float, wanted: float, is_disturbed: bool) -> Advance:
        """``is_disturbed`` says that the user has changed some data since the last step."""
        wanted, self._floors = min(wanted, self._max_dt), None
        self._pulse.look_ahead(levels, t, self.rejected)
        # A step ends at the next switch. One within round-off of either end counts as being there, and the data's
        # clock is kept from crossing it.
        horizon, last_dt = min(target, t + 2 * wanted), levels.past[0][1] if levels.past else EPSILON * wanted
        first = min(t + _SAME_TIME * max(abs(t), last_dt), horizon)
        last = self._forcing.next_switch(first, horizon)
        if last < horizon - _SAME_TIME * max(abs(t), abs(horizon)):
            target = last
        if levels.past and not is_disturbed:
            before, middle = t - last_dt / 2, t + min(wanted, target - t) / 2
            is_disturbed = self._forcing.next_switch(before, first) < first
            is_disturbed = is_disturbed or bool(self._forcing.unresolved_times(before, middle))
        with self._system.confined_to(first, last):
            return self._first_accepted(target, levels, t, wanted, is_disturbed)

    def _first_accepted(
        self, target: float, levels: TimeLevels, t: float, wanted: float, is_disturbed: bool
    ) -> Advance:
        growth = _MOST_GROWTH
        failure: StepError | None = None
        for _ in range(_MOST_REJECTIONS):
            remaining = target - t
            dt = remaining if remaining <= wanted * (1 + _INSIDE) else min(wanted, remaining / 2)
            if dt < remaining and dt <= 4 * _round_off(t, t):
                break
            try:
                step = self._attempt(levels, t, dt) if failure else self._hasty_attempt(levels, t, dt)
                error, order = self._error(levels, step, t, dt)
                if error <= self._tolerance and is_disturbed and levels.past:
                    error = max(error, self._by_halves(levels, step, t, dt) / 2)
                factor = _SAFETY * (self._tolerance / max(error, TINY)) ** (1 / (order + 1))
                if error <= self._tolerance and (missed := self._missed_time(levels, step, t, dt)) is not None:
                    factor = min((missed - t) / dt / 2, 0.5)
                elif error <= self._tolerance:
                    energy = self._falling_energy(levels, step, is_disturbed)
                    if levels.past and error > self._tolerance / 2:
                        factor *= min(max(dt / levels.past[0][1], _LEAST_TREND), 1)
                    growth = min(growth, _MOST_GROWTH if order <= 2 else _STABLE_GROWTH)
                    # A step that was cut short to land does not hold back the next.
                    proposal = min(dt * factor, max(growth * dt, wanted), self._max_dt)
                    next_dt = wanted if wanted <= proposal < _LEAST_GROWTH * wanted else proposal
                    return Advance(levels, step, dt, target if dt == remaining else t + dt, next_dt, energy)
            except StepError as error:
                failure, factor = error, _AFTER_FAILURE
            self.rejected += 1
            wanted, growth = dt * max(factor, _MOST_SHRINKAGE), 1.0
            if levels.past and wanted < _FORGOTTEN * levels.past[0][1]:
                levels = TimeLevels(levels.densities)
        raise failure or ConvergenceError(f"No step from t = {t:g} meets the tolerance; the last tried was {dt:.3g}.")

    def _hasty_attempt(self, levels: TimeLevels, t: float, dt: float) -> Step:
        """It ends once Newton's method fails, as it does when the step is longer than an instability takes."""
        self._solver.is_patient = False
        try:
            return self._attempt(levels, t, dt)
        finally:
            self._solver.is_patient = True

    def _error(self, levels: TimeLevels, step: Step, t: float, dt: float) -> tuple[float, int]:
        """The relative l1 error of the step, and the order of that estimate."""
        if self._floors is None:
            # A species that starts from nothing has the same relative error at any step, so the
            # mass that it gains in the first attempt stands as its size for the retries.
            norms = self._system.densities.norms
            self._floors = norms(step.densities) * (norms(levels.densities) == 0)
        if dt < _INSTANT * abs(t):
            # Beside a jump that could not be landed on, no step is short enough for an empty species.
            self._floors = np.where(self._system.densities.norms(levels.densities) == 0, np.inf, self._floors)
        order = min(step.order or self._scheme.order, len(levels.past))
        if not order:
            return 2 * self._by_halves(levels, step, t, dt), 1
        # Milne's device: the scheme's error and the extrapolation's are known multiples of the same derivative.
        spans = (levels.spans(dt)[: order + 1] / dt).tolist()
        constant = self._scheme.error_constant(spans[:order])
        share = constant / (constant + math.prod(spans) / math.factorial(order + 1))
        error = share * self._distance(step.densities, levels.extrapolated(dt, order)) + self._limited(step)
        return max(error, (error + self._of_explicit_terms(step, dt)) / _SLACK), order

    def _of_explicit_terms(self, step: Step, dt: float) -> float:
        """What explicit terms add. Where they nearly cancel diffusion, that far exceeds the rest of the error."""
        system = self._system
        if step.extrapolations is None or not any(term.is_explicit(step.extrapolations[0]) for term in system.terms):
            return 0.0
        state = self._solver.solve_algebraic(step.densities)
        used, ideal = (rate_of_change(system, balances_at(system, state.under(each))) for each in step.extrapolations)
        # Within a long step the density only adjusts to the error in its potential.
        gap = combined(step.extrapolations[0].blend) - combined(step.extrapolations[1].blend)
        return min(self._distance(step.densities, step.densities + shift) for shift in (dt * (used - ideal), gap))

    def _by_halves(self, levels: TimeLevels, step: Step, t: float, dt: float) -> float:
        half = self._attempt(levels, t, dt / 2).densities
        middle = levels.advanced(half, dt / 2) if levels.past else TimeLevels(half)
        return self._distance(step.densities, self._attempt(middle, t + dt / 2, dt / 2).densities)

    def _missed_time(self, levels: TimeLevels, step: Step, t: float, dt: float) -> float | None:
        """A time within the step whose data it did not resolve, and would have changed its result."""
        for time in self._forcing.unresolved_times(t + _INSIDE * dt, t + (1 - _INSIDE) * dt):
            with self._system.confined_to(time, time):
                if self._distance(step.densities, self._attempt(levels, t, dt).densities) > self._tolerance:
                    return time
        return None

    def _distance(self, densities: Array, others: Array) -> float:
        floors = np.maximum(self._pulse.floors + _LEAST_MASS, 0.0 if self._floors is None else self._floors)
        return self._system.densities.distance(densities, others, floors)

    def _limited(self, step: Step) -> float:
        moved = step.limiter.mass_moved
        return moved and moved / self._system.densities.norms(step.densities).sum()

    def _falling_energy(self, levels: TimeLevels, step: Step, is_disturbed: bool) -> float | None:
        system, (densities, before) = self._system, self._last_energy
        if not system.is_gradient_flow:
            return None
        if is_disturbed or densities is not levels.densities:
            before = system.free_energy(levels.densities)
        after = system.free_energy(step.densities)
        if after > before and after - before > _ROUND_OFF * system.energy_magnitude(step.densities):
            raise StepError("Every step that was tried raises the free energy.")
        self._last_energy = step.densities, after
        return after


def step_control(
    attempt: Attempt, solver: ImplicitSolver, scheme: Scheme, tolerance: float | None, max_dt: float, until: float
) -> FixedSteps | AdaptiveSteps:
    if tolerance is not None and not _ROUND_OFF <= tolerance < 1:
        raise InputError(f"The tolerance must lie between 1e-13 and 1, not {tolerance}.")
    if not max_dt > 0 or (tolerance is None and max_dt < math.inf):
        raise InputError("max_dt must be positive, and needs a tolerance.")
    if tolerance is None:
        return FixedSteps(attempt)
    return AdaptiveSteps(attempt, solver, scheme, tolerance, max_dt, until)
