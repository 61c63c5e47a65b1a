"""The densities, and the earlier ones that the schemes and the step controller remember."""

import math
from dataclasses import dataclass

from .arrays import Array


@dataclass(frozen=True, eq=False)
class State:
    """``past`` holds up to two earlier densities, newest first, each with the step that left it."""

    densities: Array
    past: tuple[tuple[Array, float], ...] = ()

    def advanced(self, densities: Array, step: float) -> "State":
        return State(densities, ((self.densities, step), *self.past[:1]))

    def blend(self, ahead: float, degree: int = 1) -> list[tuple[float, Array]]:
        """Weights and densities that extrapolate so far ahead, to this degree or as far as the past allows."""
        past, times = self.past[:degree], [0.0]
        for _, step in past:
            times.append(times[-1] - step)
        weights = [
            math.prod((ahead - other) / (time - other) for j, other in enumerate(times) if j != i)
            for i, time in enumerate(times)
        ]
        return list(zip(weights, [self.densities, *(densities for densities, _ in past)]))

    def extrapolated(self, ahead: float, degree: int = 1) -> Array:
        (weight, densities), *others = self.blend(ahead, degree)
        return sum((other * values for other, values in others), weight * densities) if others else densities
