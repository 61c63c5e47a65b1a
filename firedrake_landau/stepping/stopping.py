"""Tests for ending a run early."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..discrete import Densities, balances_at, rate_of_change
from ..errors import InputError, StepError
from ..support import TINY, anywhere, largest
from .implicit import ImplicitSolver
from .levels import TimeLevels

# A collapsed peak is the first multiple of the mean density, and the second of its neighbours'.
_ABOVE_MEAN, _ABOVE_NEIGHBOURS = 10, 2


@dataclass(frozen=True)
class Stopping:
    condition: Callable[[], bool] | None
    steady_rate: float | None
    at_collapse: bool

    def __post_init__(self) -> None:
        if isinstance(self.steady_rate, bool) or not (self.steady_rate is None or self.steady_rate > 0):
            raise InputError("stop_when_steady must be a positive rate, such as 1e-8.")

    @property
    def is_possible(self) -> bool:
        return self.condition is not None or self.steady_rate is not None or self.at_collapse

    def reason(self, solver: ImplicitSolver, levels: TimeLevels, t: float, until: float) -> str:
        """Why the run should end now, or "time" if it should go on."""
        densities, rate = solver.system.densities, self.steady_rate
        if self.condition is not None and anywhere(densities.comm, self.condition()):
            return "condition"
        is_still = rate is not None and _relative_rate(densities, levels) <= rate
        later_times = solver.forcing.changes(t, until) if is_still else []
        if is_still and all(_later_rate(solver, levels, t, later) <= (rate or 0) for later in later_times):
            return "steady"
        return "collapse" if self.at_collapse and _has_collapsed(densities, levels) else "time"


def _later_rate(solver: ImplicitSolver, levels: TimeLevels, t: float, later: float) -> float:
    """How fast the data of a later time would move the present densities, relative to their masses."""
    system, changes = solver.system, []
    for time in (t, later):
        system.set_time(time)
        try:
            changes.append(rate_of_change(system, balances_at(system, solver.solve_algebraic(levels.densities))))
        except (InputError, StepError):
            return np.inf
    return max(system.densities.norms(changes[1] - changes[0]) / (system.densities.norms(levels.densities) + TINY))


def _relative_rate(densities: Densities, levels: TimeLevels) -> float:
    """The l1 change of the last step, over its length and the mass, for the density that changes fastest."""
    if not levels.past:
        return np.inf
    before, dt = levels.past[0]
    changes, masses = densities.norms(levels.densities - before), densities.norms(levels.densities)
    return max(change and change / (dt * max(mass, change)) for change, mass in zip(changes, masses))


def _has_collapsed(densities: Densities, levels: TimeLevels) -> bool:
    """Whether a peak that is still rising stands far above the mean, and above its neighbours."""
    for density in (density for density in densities if levels.past and not density.is_number):
        graph, new, old = density.graph, levels.densities[density.block], levels.past[0][0][density.block]
        peak = largest(graph.comm, new)
        is_rising = peak > largest(graph.comm, old) and peak > _ABOVE_MEAN * graph.integrate(new) / graph.volume
        if is_rising and anywhere(graph.comm, ((new == peak) & graph.exceeds_neighbours(new, _ABOVE_NEIGHBOURS)).any()):
            return True
    return False
