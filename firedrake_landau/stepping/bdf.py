"""Backward differentiation formulas of variable step and order.

A step is one backward Euler step from a combination of the earlier densities. The limiter acts on that combination,
so the result is non-negative by itself. The order follows from the past alone, which a checkpoint holds.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..discrete.system import Lagging
from ..errors import ConvergenceError, DomainError, InputError, PositivityError
from ..geometry import Graph
from ..support.arrays import Array, combined
from .implicit import ImplicitSolver, Start
from .limiter import limited_rows
from .schemes import Scheme, Step
from .state import MEMORY, State

# An order is passed over if its combination has more negative mass than this part of the last change.
_OVERDRAWN = 0.02
# After much shorter steps, an extrapolation whose weights are larger than this would only magnify noise.
_NOISY = 2000.0
# Unless the second difference is this far below the first, as it is not after a jump, each further order must
# lower the difference that it neglects by the second factor.
_RESOLVED, _CAUTION = 0.3, 1.1


@dataclass(frozen=True)
class BDF(Scheme):
    """Of variable order up to ``max_order``: positive, conservative, and damping stiff modes.

    It is at its best in a run with a tolerance. W∗ρ is extrapolated, and all other data are taken at the step's end.
    """

    max_order: int = 5
    order: ClassVar[int] = MEMORY
    keeps_steps: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if isinstance(self.max_order, bool) or self.max_order not in range(1, MEMORY + 1):
            raise InputError(f"max_order must be a whole number from 1 to {MEMORY}, not {self.max_order!r}.")

    def error_constant(self, spans: Array) -> float:
        return float(spans.prod() / (1 / spans).sum() / math.factorial(len(spans) + 1))

    def propose(self, solver: ImplicitSolver, state: State, t: float, dt: float) -> Step:
        graph = solver.system.graph
        solver.system.set_time(t + dt)
        for order in range(self._best_order(graph, state, dt), 1, -1):
            start, length = _combination(state, dt, order)
            change = _sizes(graph, state.densities - state.past[0][0]) + 1e-14 * _sizes(graph, state.densities)
            if (_sizes(graph, np.minimum(start, 0)) <= _OVERDRAWN * change).all():
                try:
                    return _step(solver, state, dt, order, start, length)
                except (ConvergenceError, DomainError, PositivityError):
                    break  # The combination may lie beyond a saturation, or hold less than a sink takes.
        return _step(solver, state, dt, 1, state.densities, dt)

    def _best_order(self, graph: Graph, state: State, dt: float) -> int:
        """The one with the least error, as the differences of the past tell. Instability shows in them too."""
        highest = min(int(self.max_order), len(state.past))
        while highest > 1 and _magnification(state, dt, highest) > _NOISY:
            highest -= 1
        if highest <= 1:
            return 1
        masses, spans = _sizes(graph, state.densities) + 1e-300, state.spans(dt) / dt
        derivatives = [(_sizes(graph, own) / masses).max() + 1e-300 for own in state.derivatives(dt)]
        # The next derivative is beyond the memory, so the trend of the last two stands in.
        derivatives.append(derivatives[-1] * min(derivatives[-1] / derivatives[-2], 1e3))
        orders = np.arange(1, highest + 1)
        if derivatives[1] < _RESOLVED * derivatives[0]:
            weights = np.array([self.error_constant(spans[:order]) for order in orders])
        else:
            weights = np.cumprod(_CAUTION * spans[:highest] / orders)
        return int(orders[np.argmin(np.maximum(weights * derivatives[1 : highest + 1], 1e-16))])


def _sizes(graph: Graph, densities: Array) -> Array:
    return np.array([graph.integrate(row) for row in np.abs(densities)])


def _magnification(state: State, dt: float, degree: int) -> float:
    return sum(abs(weight) for weight, _ in state.blend(dt, degree))


def _combination(state: State, dt: float, order: int) -> tuple[Array, float]:
    """The start and the length of the backward Euler step that equals the formula."""
    spans = state.spans(dt)[:order]
    length = float(1 / (1 / spans).sum())
    # Written in differences, so that the weights' round-off does not touch the mass.
    older = zip(state.blend(dt, order - 1)[1:], spans[1:])
    shifts = [(length * weight / span, level - state.densities) for (weight, level), span in older]
    return state.densities + combined(shifts), length


def _step(solver: ImplicitSolver, state: State, dt: float, order: int, start: Array, length: float) -> Step:
    start, report = limited_rows(solver.system.graph, start, "volume")
    lagging = Lagging(state.blend(dt, order if _magnification(state, dt, order) <= _NOISY else 0))
    new, fluxes = solver.step(state, length, lagging, start=Start(start, dt))
    return Step(new, fluxes, report, order=order)
