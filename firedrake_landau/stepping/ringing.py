"""The midpoint rule does not damp stiff modes: they change sign at every step."""

from collections.abc import Sequence

import numpy as np

from ..discrete.system import System
from ..geometry import Graph
from ..support.arrays import Array
from .state import State


def ringing(graph: Graph, levels: Sequence[Array]) -> float | None:
    """The l1 size of the last change, if the last three went to and fro far more than they went anywhere."""
    if len(levels) < 4:
        return None
    changes = [graph.integrate(np.abs(levels[i] - levels[i + 1])) for i in range(3)]
    progress = [graph.integrate(np.abs(levels[i] - levels[i + 2])) for i in range(2)]
    return changes[0] if max(progress) < 0.6 * min(changes) else None


def ringing_of_charges(system: System, state: State, new: Array) -> float | None:
    """Its size relative to the charge, if some implicit field rings or is about to.

    Near the electroneutral limit a charge that hardly shows in the densities is all of the field.
    """
    graph, densities = system.graph, [new, state.densities, *(past for past, _ in state.past[:2])]
    for charges in (term.weights()[0] for term in system.fields if term.is_implicit and term.targets):
        levels, noise = [charges @ level for level in densities], 1e-13 * graph.integrate(np.abs(charges) @ np.abs(new))
        if len(state.past) == 1:
            # The first step has relaxed the given charge, and the field that did so is still there.
            second, first = (graph.integrate(np.abs(levels[i] - levels[i + 1])) for i in range(2))
            if second < 1e-3 * first > 1e3 * noise:
                return 0.0
        elif (size := ringing(graph, levels)) is not None and size > noise:
            return size / graph.integrate(np.abs(levels[0]))
    return None


def ringing_of_densities(graph: Graph, state: State, new: Array, dt: float, share: float) -> bool:
    """Whether more than this share of some species goes to and fro, on top of any smooth change."""
    if len(state.past) < 2:
        return False
    (older, first), (oldest, second) = state.past[:2]
    for levels in zip(new, state.densities, older, oldest):
        least = share * graph.integrate(np.abs(levels[0]))
        if graph.integrate(np.abs(levels[0] - levels[1])) > least:
            bends = np.diff(np.diff(levels, axis=0) / np.array([[dt], [first], [second]]), axis=0)
            swing = graph.integrate(np.abs(bends[0] - bends[1]))
            if swing * min(dt, first, second) > 8 * least and swing > 1.6 * max(map(graph.integrate, np.abs(bends))):
                return True
    return False
