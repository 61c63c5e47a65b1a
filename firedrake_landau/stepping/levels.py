"""The densities, and the earlier ones that the schemes and the step controller remember."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array, Blend, combined

# The highest order of BDF. The other schemes use so many for a guess that saves the linear solver most of its work.
MEMORY = 5
# A guess leaves out steps below the first fraction of its span, and has weights whose magnitudes sum to less than the
# second. Otherwise it would mostly magnify the solver's error.
_SHORT_STEP, _MAX_MAGNIFICATION = 1e-3, 40


def _lagrange_weights(times: Sequence[float], at: float) -> list[float]:
    return [
        math.prod((at - other) / (time - other) for j, other in enumerate(times) if j != i)
        for i, time in enumerate(times)
    ]


@dataclass(frozen=True, eq=False)
class TimeLevels:
    """The densities' vector. ``past`` holds earlier ones, newest first, each with the step that left it."""

    densities: Array
    past: tuple[tuple[Array, float], ...] = ()

    def advanced(self, densities: Array, step: float) -> "TimeLevels":
        return TimeLevels(densities, ((self.densities, step), *self.past[: MEMORY - 1]))

    def _levels(self, count: int) -> tuple[list[float], list[Array]]:
        times = itertools.accumulate((-step for _, step in self.past[:count]), initial=0.0)
        return list(times), [self.densities, *(densities for densities, _ in self.past[:count])]

    def blend(self, ahead: float, degree: int = 1) -> Blend:
        """Weights and densities that extrapolate so far ahead, to this degree or as far as the past allows."""
        times, levels = self._levels(degree)
        return list(zip(_lagrange_weights(times, ahead), levels))

    def spans(self, ahead: float) -> Array:
        """The times from each level, newest first, to so far ahead."""
        return ahead - np.array(self._levels(MEMORY)[0])

    def derivatives(self, unit: float) -> list[Array]:
        """The first, second and higher ones in this unit of time, from divided differences."""
        (times, table), found = self._levels(MEMORY), []
        for order in range(1, len(times)):
            rows = zip(table, table[1:], times, times[order:])
            table = [(new - old) * (order * unit / (late - early)) for new, old, late, early in rows]
            found.append(table[0])
        return found

    def extrapolated(self, ahead: float, degree: int = 1) -> Array:
        return combined(self.blend(ahead, degree))

    def guess(self, ahead: float, of_midpoints: bool) -> Array:
        """The best extrapolation that does not magnify noise much, as it would after much shorter steps.

        The midpoint rule leaves stiff modes oscillating, but not in the means of successive densities.
        """
        for count in range(len(self.past), 0, -1):
            if min(step for _, step in self.past[:count]) < _SHORT_STEP * sum(step for _, step in self.past[:count]):
                continue
            times, levels = self._levels(count)
            if of_midpoints:
                midpoints = [sum(pair) / 2 for pair in itertools.pairwise(times)]
                halves = [weight / 2 for weight in _lagrange_weights(midpoints, ahead)]
                weights = [sum(pair) for pair in zip([0.0, *halves], [*halves, 0.0])]
            else:
                weights = _lagrange_weights(times, ahead)
            if sum(map(abs, weights)) < _MAX_MAGNIFICATION:
                return combined(list(zip(weights, levels)))
        return self.densities
