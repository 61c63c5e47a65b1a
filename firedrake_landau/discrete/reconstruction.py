"""Second order where drift dominates.

A flux is a face density times the drop in the chemical potential, and upwinding makes that density first order.
Each edge's conductance and bias are multiplied by a better face density over the plain one, from a parabola in
log ρ. Any positive factor keeps the M-matrix, the equilibria and the energy law. It fades smoothly to one where
there is no drift to correct for, and where log ρ is not resolved, as beside vacuum.
"""

import numpy as np

from ..support.duals import Dual, Values, chain, value_of, where
from ..support.native import library_beside
from ..support.parallel import largest
from .flux import Link
from .internal_energy import InternalEnergy
from .places import Places

_FLOOR, _LARGEST_PECLET = 1e-26, 1e6


class Reconstruction:
    def __init__(self, places: Places, energy: InternalEnergy | None) -> None:
        self._graph, self._gradient, self._energy = places.graph, places.gradient, energy
        self._library = library_beside(__file__, self._graph.comm, strict=False)
        self._offsets = np.ascontiguousarray(self._graph.edges.offsets)

    def __call__(self, link: Link, density: Values) -> Link:
        graph, edges, is_fitted = self._graph, self._graph.edges, int(self._energy is None)
        density = np.maximum(density, 0.0) + (_FLOOR * largest(graph.comm, value_of(density), 0.0) + 1e-300)
        peclets = self._peclets(link, density)
        actual, predicted = self._rises(np.log(density), value_of(peclets))
        arguments = len(edges.tails), is_fitted, edges.fractions, *map(value_of, (peclets, actual, predicted))
        self._library("factors", *arguments, factors := np.empty(len(edges.tails)))
        if isinstance(peclets, Dual) or isinstance(actual, Dual):
            self._library("slopes", *arguments, *(slopes := np.empty((3, len(factors)))))
            factors = chain(factors, *zip(slopes, (peclets, actual, predicted)))
        return Link(factors * link.conductance, factors * link.bias)

    def _peclets(self, link: Link, density: Values) -> Values:
        conductance = link.conductance
        if self._energy:
            conductance = conductance * np.minimum(*self._graph.ends(self._energy.diffusivity(density)))
        return link.bias / np.maximum(conductance, np.abs(link.bias) / _LARGEST_PECLET + 1e-150)

    def _rises(self, logs: Values, peclets: Values) -> tuple[Values, Values]:
        graph, edges = self._graph, self._graph.edges
        gradient = [component(logs) for component in self._gradient]
        rows = np.array([graph.halo.extend(value_of(row)) for row in (logs, *gradient)])
        actual, predicted = rises = np.empty((2, len(edges.tails)))
        sizes = len(edges.tails), len(gradient), graph.halo.size
        self._library("rises", *sizes, edges.tails, edges.heads, self._offsets, peclets, rows[0], rows[1:], *rises)
        if not isinstance(logs, Dual):
            return actual, predicted
        upwind = (where(peclets < 0, *graph.ends(component)) for component in gradient)
        return graph.differences(logs), chain(predicted, *zip(self._offsets.T, upwind))
