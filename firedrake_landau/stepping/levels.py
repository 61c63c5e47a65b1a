"""The densities, and the earlier ones that the schemes and the step controller remember."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..support.arrays import Array, Blend, combined

# The highest order of BDF. The other schemes use so many for a guess that saves the linear solver most of its work.
MEMORY = 5
# A guess leaves out steps below the first fraction of its span, and has weights whose magnitudes sum to less than the
# second. Otherwise it would mostly magnify the solver's error.
_SHORT_STEP, _MAX_MAGNIFICATION = 1e-3, 70


@lru_cache(maxsize=16)  # The parts of a step ask for the same ones.
def _lagrange_weights(times: tuple[float, ...], at: float) -> list[float]:
    return [
        math.prod([(at - other) / (time - other) for j, other in enumerate(times) if j != i])
        for i, time in enumerate(times)
    ]


@dataclass(frozen=True, eq=False)
class TimeLevels:
    """The densities' vector. ``past`` holds earlier ones, newest first, each with the step that left it."""

    densities: Array
    past: tuple[tuple[Array, float], ...] = ()

    def advanced(self, densities: Array, step: float) -> "TimeLevels":
        return TimeLevels(densities, ((self.densities, step), *self.past[: MEMORY - 1]))

    @cached_property
    def _times(self) -> tuple[float, ...]:
        return tuple(itertools.accumulate((-step for _, step in self.past), initial=0.0))

    def _levels(self, count: int) -> tuple[tuple[float, ...], list[Array]]:
        return self._times[: count + 1], [self.densities, *[densities for densities, _ in self.past[:count]]]

    def blend(self, ahead: float, degree: int = 1) -> Blend:
        """Weights and densities that extrapolate so far ahead, to this degree or as far as the past allows."""
        times, levels = self._levels(degree)
        return list(zip(_lagrange_weights(times, ahead), levels))

    def spans(self, ahead: float) -> Array:
        """The times from each level, newest first, to so far ahead."""
        return ahead - np.array(self._times)

    def derivatives(self, unit: float) -> Array:
        """A row for the first, second and higher ones in this unit of time, from divided differences."""
        times, table, weights = np.array(self._times), np.eye(len(self._times))[:, 1:], []
        for order in range(1, len(times)):
            table = (table[:-1] - table[1:]) * (order * unit / (times[:-order] - times[order:]))[:, None]
            weights.append(table[0])
        changes = np.array([densities for densities, _ in self.past])
        changes -= self.densities
        return weights @ changes

    def extrapolated(self, ahead: float, degree: int = 1) -> Array:
        return combined(self.blend(ahead, degree))

    def guess(self, ahead: float, of_midpoints: bool) -> Blend:
        """The best extrapolation that does not magnify noise much, as it would after much shorter steps.

        The midpoint rule leaves stiff modes oscillating, but not in the means of successive densities.
        """
        for count in range(len(self.past), 0, -1):
            if min(step for _, step in self.past[:count]) < -_SHORT_STEP * self._times[count]:
                continue
            times, levels = self._levels(count)
            if of_midpoints:
                midpoints = tuple(sum(pair) / 2 for pair in itertools.pairwise(times))
                halves = [weight / 2 for weight in _lagrange_weights(midpoints, ahead)]
                weights = [sum(pair) for pair in zip([0.0, *halves], [*halves, 0.0])]
            else:
                weights = _lagrange_weights(times, ahead)
            if sum(map(abs, weights)) < _MAX_MAGNIFICATION:
                return list(zip(weights, levels))
        return [(1.0, self.densities)]
