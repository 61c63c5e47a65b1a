"""How each vector of densities within a step was made from others. It is kept only for the adjoint."""

from collections.abc import Sequence
from typing import NamedTuple

from ..discrete import Extrapolation, State
from ..support import Array


class Combination(NamedTuple):
    blend: Sequence[tuple[Array | float, Array]]


class Limiting(NamedTuple):
    given: Array
    weighting: str


class BackwardEuler(NamedTuple):
    state: State  # the solution
    old: Array
    extrapolation: Extrapolation
    step: float
    times: tuple[float, float]  # of the coefficients and of the sources


Origin = Combination | Limiting | BackwardEuler


class Journal:
    """Vectors are known by their identities."""

    def __init__(self) -> None:
        self.entries: dict[int, tuple[Array, Origin]] | None = None

    def note(self, densities: Array, origin: Origin) -> Array:
        """The vector to go on with."""
        if self.entries is None:
            return densities
        if isinstance(origin, Limiting):
            densities = densities.view()  # The limiter may have had nothing to do, but a replay's might.
        self.entries[id(densities)] = densities, origin
        return densities
