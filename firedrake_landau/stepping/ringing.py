"""The midpoint rule does not damp stiff modes: they change sign at every step."""

import numpy as np

from ..discrete import System, sum_of
from ..support import Array
from .levels import TimeLevels

_ROUND_OFF = 1e-13  # of a combination of densities, relative to its terms
_RELAXED = 1e-3  # A mode whose second change is below this fraction of its first has relaxed within one step.
_TO_AND_FRO = 0.6  # Two steps of a ringing mode go less than this fraction of one; a smooth one's go twice as far.
_ALTERNATING = 1.6  # Second differences that alternate differ by twice their size, and smooth ones by far less.


def ringing_of_fast_modes(system: System, levels: TimeLevels, new: Array) -> float | None:
    """The last change in a term's fast mode relative to its size, if one rings or is about to.

    Such a combination may hardly show in the densities, and yet be all that drives them.
    """
    vectors = [new, levels.densities, *(past for past, _ in levels.past[:2])]
    for weights in (mode for term in system.terms for mode in term.fast_modes()):
        integrate = next(iter(weights)).places.graph.integrate
        modes = [sum_of((weight, vector[density.block]) for density, weight in weights.items()) for vector in vectors]
        noise = _ROUND_OFF * integrate(sum_of((abs(weight), np.abs(new[d.block])) for d, weight in weights.items()))
        changes = [integrate(np.abs(later - earlier)) for later, earlier in zip(modes, modes[1:])]
        progress = [integrate(np.abs(later - earlier)) for later, earlier in zip(modes, modes[2:])]
        if len(changes) == 2:
            # The first step has relaxed the given mode, and the force that did so is still there.
            if changes[0] < _RELAXED * changes[1] > noise / _RELAXED:
                return 0.0
        elif changes[0] > noise and max(progress) < _TO_AND_FRO * min(changes):
            return changes[0] / integrate(np.abs(modes[0]))
    return None


def ringing_of_densities(system: System, levels: TimeLevels, new: Array, dt: float, share: float) -> bool:
    """Whether more than this share of some density goes to and fro, on top of any smooth change.

    An oscillation of amplitude A changes the difference of successive slopes by 8 A / dt at each step.
    """
    if len(levels.past) < 2:
        return False
    norms, ((older, first), (oldest, second)) = system.densities.norms, levels.past[:2]
    least = share * norms(new)
    if not (is_moving := norms(new - levels.densities) > least).any():
        return False
    slopes = np.diff([new, levels.densities, older, oldest], axis=0) / np.array([[dt], [first], [second]])
    bends = np.diff(slopes, axis=0)
    swing = norms(bends[0] - bends[1])
    is_large = swing * min(dt, first, second) > 8 * least
    return bool((is_moving & is_large & (swing > _ALTERNATING * np.maximum(*map(norms, bends)))).any())
