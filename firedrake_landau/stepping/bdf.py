"""Backward differentiation formulas of variable step and order.

The polynomial through the new densities and the last k has the derivative dρ/dt at the step's end. That is one
backward Euler step, of length 1 / Σⱼ 1 / (tⁿ⁺¹ − tⁿ⁻ʲ), from a combination of the earlier densities.
The limiter acts on that combination, so the result is non-negative by itself.
The order follows from the past alone, which a checkpoint holds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..discrete import Densities, Extrapolation
from ..errors import ConvergenceError, DomainError, InputError, PositivityError
from ..support.arrays import EPSILON, TINY, Array, combined
from .implicit import ImplicitSolver, Start
from .journal import Combination, Journal, Limiting
from .levels import MEMORY, TimeLevels
from .limiter import limited_densities
from .schemes import Scheme, Step

# An order is passed over if its combination has more negative mass than this part of the last change.
_OVERDRAWN = 0.02
# After much shorter steps, an extrapolation whose weights are larger than this would only magnify noise.
_NOISY = 2000.0
# Unless the second difference is this far below the first, as it is not after a jump, each further order must
# lower the difference that it neglects by the second factor.
_RESOLVED, _CAUTION = 0.3, 1.1
_ROUND_OFF = 1e-14  # So much of the mass counts as a change even at rest.
_REDUCTION = 1e-5  # An extrapolation errs about as the step does, and Newton's method may leave this share of that.
_MAX_TREND = 1e3  # A ratio of derivatives beyond this is noise over round-off.


@dataclass(frozen=True)
class BDF(Scheme):
    """Of variable order up to ``max_order``: positive, conservative, and damping stiff modes.

    It is at its best in a run with a tolerance. W∗ρ is extrapolated, and all other data are taken at the step's end.
    """

    max_order: int = 5
    order: ClassVar[int] = MEMORY
    keeps_steps: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.max_order is None:
            object.__setattr__(self, "max_order", MEMORY)
        if isinstance(self.max_order, bool) or self.max_order not in range(1, MEMORY + 1):
            raise InputError(f"max_order must be a whole number from 1 to {MEMORY}, not {self.max_order!r}.")

    def error_constant(self, spans: Sequence[float]) -> float:
        return math.prod(spans) / sum(1 / span for span in spans) / math.factorial(len(spans) + 1)

    def propose(self, solver: ImplicitSolver, levels: TimeLevels, t: float, dt: float) -> Step:
        solver.system.set_time(t + dt)
        for order in range(self._best_order(solver.system.densities, levels, dt), 1, -1):
            start, length = _combination(solver.journal, levels, dt, order)
            if not _is_overdrawn(solver.system.densities, levels, start):
                try:
                    return _step(solver, levels, dt, order, start, length)
                except (ConvergenceError, DomainError, PositivityError) as error:
                    if isinstance(error, ConvergenceError) and not solver.is_patient:
                        raise
                    break  # The combination may lie beyond a saturation, or hold less than a sink takes.
        return _step(solver, levels, dt, 1, levels.densities, dt)

    def _best_order(self, densities: Densities, levels: TimeLevels, dt: float) -> int:
        """The one with the least error, as the differences of the past tell. Instability shows in them too."""
        highest = min(int(self.max_order), len(levels.past))
        while highest > 1 and _magnification(levels, dt, highest) > _NOISY:
            highest -= 1
        if highest <= 1:
            return 1
        masses, spans = densities.norms(levels.densities) + TINY, levels.spans(dt) / dt
        derivatives = ((densities.norms(levels.derivatives(dt)) / masses).max(axis=1) + TINY).tolist()
        # The next derivative is beyond the memory, so the trend of the last two stands in.
        derivatives.append(derivatives[-1] * min(derivatives[-1] / derivatives[-2], _MAX_TREND))
        orders = np.arange(1, highest + 1)
        if derivatives[1] < _RESOLVED * derivatives[0]:
            weights = np.array([self.error_constant(spans[:order].tolist()) for order in orders])
        else:
            weights = np.cumprod(_CAUTION * spans[:highest] / orders)
        return int(orders[np.argmin(np.maximum(weights * derivatives[1 : highest + 1], EPSILON / 2))])


def _is_overdrawn(densities: Densities, levels: TimeLevels, start: Array) -> bool:
    if not densities.any_negative(start):
        return False
    change = densities.norms(levels.densities - levels.past[0][0]) + _ROUND_OFF * densities.norms(levels.densities)
    return not (densities.norms(np.minimum(densities.unsigned(start), 0)) <= _OVERDRAWN * change).all()


def _magnification(levels: TimeLevels, dt: float, degree: int) -> float:
    return sum(abs(weight) for weight, _ in levels.blend(dt, degree))


def _combination(journal: Journal, levels: TimeLevels, dt: float, order: int) -> tuple[Array, float]:
    """The start and the length of the backward Euler step that equals the formula."""
    spans = levels.spans(dt)[:order]
    length = float(1 / (1 / spans).sum())
    # Written in differences, so that the weights' round-off does not touch the mass.
    pairs = zip(levels.blend(dt, order - 1)[1:], spans[1:])
    older = [(length * weight / span, level) for (weight, level), span in pairs]
    start = levels.densities + combined([(weight, level - levels.densities) for weight, level in older])
    return journal.note(
        start, Combination([(1 - sum(weight for weight, _ in older), levels.densities), *older])
    ), length


def _step(solver: ImplicitSolver, levels: TimeLevels, dt: float, order: int, start: Array, length: float) -> Step:
    limited, report = limited_densities(solver.system.densities, start, "volume")
    start = solver.journal.note(limited, Limiting(start, "volume"))
    extrapolation = Extrapolation(levels.blend(dt, order if _magnification(levels, dt, order) <= _NOISY else 0))
    new, rates = solver.step(levels, length, extrapolation, start=Start(start, dt, _REDUCTION))
    return Step(new, rates, report, order=order)
