"""Tests for ending a run early."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..discrete.balance import balances_at, rate_of_change
from ..discrete.forcing import Forcing
from ..errors import InputError, StepError
from ..geometry import Graph
from ..support.parallel import anywhere, largest
from .implicit import ImplicitSolver
from .state import State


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

    def reason(self, solver: ImplicitSolver, forcing: Forcing, state: State, t: float, until: float) -> str:
        """Why the run should end now, or "time" if it should go on."""
        graph = solver.system.graph
        if self.condition is not None and anywhere(graph.comm, self.condition()):
            return "condition"
        rate = self.steady_rate
        is_still = rate is not None and relative_rate(graph, state) <= rate
        if is_still and all(_pull(solver, state, t, later) <= (rate or 0) for later in forcing.changes(t, until)):
            return "steady"
        return "collapse" if self.at_collapse and has_collapsed(graph, state) else "time"


def _pull(solver: ImplicitSolver, state: State, t: float, later: float) -> float:
    """How fast the data of a later time would move the present state, relative to its mass."""
    system, changes = solver.system, []
    for time in (t, later):
        system.set_time(time)
        try:
            changes.append(rate_of_change(system, balances_at(system, solver.complete(state.densities))))
        except (InputError, StepError):
            return np.inf
    pairs = zip(np.abs(changes[1] - changes[0]), np.abs(state.densities))
    return max(system.graph.integrate(change) / (system.graph.integrate(row) + 1e-300) for change, row in pairs)


def relative_rate(graph: Graph, state: State) -> float:
    """The l1 change of the last step, over its length and the mass, for the species that changes fastest."""
    if not state.past:
        return np.inf
    before, dt = state.past[0]
    changes = (
        (graph.integrate(np.abs(new - old)), graph.integrate(np.abs(new))) for new, old in zip(state.densities, before)
    )
    return max(change and change / (dt * max(mass, change)) for change, mass in changes)


def has_collapsed(graph: Graph, state: State) -> bool:
    """Whether a peak, far above the mean and still rising, is twice as dense as its neighbours."""
    if not state.past:
        return False
    weights, volume = graph.edges.weights, graph.volume
    for new, old in zip(state.densities, state.past[0][0]):
        peak = largest(graph.comm, new)
        if peak > largest(graph.comm, old) and peak > 10 * graph.integrate(new) / volume:
            tails, heads = graph.ends(new)
            around = graph.sum_at_cells(weights * heads, weights * tails)
            if anywhere(graph.comm, ((new == peak) & (new * graph.sum_at_cells(weights, weights) > 2 * around)).any()):
                return True
    return False
