"""Tests for ending a run early."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..geometry import Graph
from ..support.parallel import anywhere, largest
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

    def reason(self, graph: Graph, state: State) -> str:
        """Why the run should end now, or "time" if it should go on."""
        if self.condition is not None and anywhere(graph.comm, self.condition()):
            return "condition"
        if self.steady_rate is not None and relative_rate(graph, state) <= self.steady_rate:
            return "steady"
        return "collapse" if self.at_collapse and has_collapsed(graph, state) else "time"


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
