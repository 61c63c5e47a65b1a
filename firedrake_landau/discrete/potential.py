"""Potentials, by the differences that drive fluxes."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np

from ..support import Array, Values
from .places import Places
from .state import State

ZERO = np.zeros(())  # It broadcasts against any array, and costs nothing.


def sum_of(terms: Iterable[tuple[float, Values]]) -> Values:
    """Σ weight × values."""
    scaled = [values if weight == 1 else float(weight) * values for weight, values in terms if values is not ZERO]
    return sum(scaled[1:], scaled[0]) if scaled else ZERO


class Potential:
    """Φ at the centroids. Unless its values on the edges are given too, it is linear along them."""

    carries_outflow = True  # False for one that spreads the density, like diffusion, and so stops at an outlet

    def __init__(self, places: Places, cells: Values, edges: Values | None = None) -> None:
        self.places, self.cells, self._edges = places, cells, edges

    @cached_property
    def differences(self) -> Values:
        """Φ_L − Φ_K for each edge from K to L."""
        return self.places.graph.differences(self.cells)

    @cached_property
    def deviations(self) -> Values:
        """Φ where each edge crosses its interface, less the linear interpolant."""
        return ZERO if self._edges is None else self._edges - self.places.on_edges(self.cells)

    def differences_to_feet(self, state: State) -> Values:
        """Φ(x_f) − Φ(x_K) for each boundary face f of cell K, by default from a least-squares gradient."""
        return self.places.differences_to_feet(self.cells)

    def derivatives_at_faces(self, state: State, directions: Array, fit: Callable[[Values], Values]) -> Values:
        """direction·∇Φ at the centre of each boundary face. ``fit`` gives that from cell values."""
        return fit(self.cells)


# The potential of one density is the sum of these, each times its factor.
Potentials = Sequence[tuple[float, Potential]]
