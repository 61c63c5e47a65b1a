"""Tests for ending a run early."""

import numpy as np

from ..geometry import Graph
from ..support.parallel import anywhere, largest
from .state import State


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
