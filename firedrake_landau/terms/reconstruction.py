"""Second order where drift dominates.

A flux is a face density times the drop in the chemical potential, and upwinding makes that density first order.
Each edge's coefficients are multiplied by a better face density over the plain one, from a parabola in log ρ through
the two cells that has the upwind cell's gradient. Any positive factor keeps the M-matrix, the equilibria and the energy
law. It fades smoothly to one where there is no drift to correct for, and where log ρ is not resolved, as beside vacuum.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..discrete import Density, Places
from ..geometry.gradients import gradient_maps
from ..support import TINY, Dual, Values, chain, largest, value_of, where
from ..support.native import library_beside
from ..support.sparse import Gather
from .flux import EdgeCoefficients
from .internal_energy import VACUUM, InternalEnergy

_FLOOR = 1e-26  # This fraction of the largest density is added, so that vacuum has a logarithm.
_LARGEST_PECLET = 1e6  # Beyond it the flux is fully upwinded.


class Reconstruction:
    def __init__(self, density: Density, places: Places, energy: InternalEnergy | None) -> None:
        self._density, self._places, self._graph, self._energy = density, places, places.graph, energy
        self._library = library_beside(__file__, self._graph.comm, strict=False)
        self._offsets = np.ascontiguousarray(self._graph.edges.offsets)

    @cached_property
    def _gradient(self) -> list[Gather]:
        """It stops at interior faces with a term, where the density may jump or kink."""
        if (uncut := self._density.faces.uncut_edges) is None:
            return self._places.gradient
        edges = self._graph.edges
        return gradient_maps(replace(self._graph, edges=replace(edges, weights=uncut * edges.weights)))

    def __call__(self, coefficients: EdgeCoefficients, density: Values) -> EdgeCoefficients:
        graph, edges, is_fitted = self._graph, self._graph.edges, int(self._energy is None)
        density = np.maximum(density, 0.0) + (_FLOOR * largest(graph.comm, value_of(density), 0.0) + TINY)
        peclets = self._peclets(coefficients, density)
        actual, predicted = self._differences(np.log(density), value_of(peclets))
        arguments = len(edges.tails), is_fitted, edges.fractions, *map(value_of, (peclets, actual, predicted))
        self._library("factors", *arguments, factors := np.empty(len(edges.tails)))
        if isinstance(peclets, Dual) or isinstance(actual, Dual):
            self._library("derivatives", *arguments, *(derivatives := np.empty((3, len(factors)))))
            factors = chain(factors, *zip(derivatives, (peclets, actual, predicted)))
        return coefficients.times(factors)

    def _peclets(self, coefficients: EdgeCoefficients, density: Values) -> Values:
        conductance, drift = coefficients
        if self._energy:
            conductance = conductance * np.minimum(*self._graph.ends(self._energy.diffusivity(density)))
        return drift / np.maximum(conductance, np.abs(drift) / _LARGEST_PECLET + VACUUM)

    def _differences(self, logs: Values, peclets: Values) -> tuple[Values, Values]:
        """Of log ρ along each edge: the true one, and the one that the upwind cell's gradient predicts."""
        graph, edges = self._graph, self._graph.edges
        gradient = [component(logs) for component in self._gradient]
        rows = np.array([graph.halo.extend(value_of(row)) for row in (logs, *gradient)])
        actual, predicted = both = np.empty((2, len(edges.tails)))
        sizes = len(edges.tails), len(gradient), graph.halo.size
        self._library("differences", *sizes, edges.tails, edges.heads, self._offsets, peclets, rows[0], rows[1:], *both)
        if not isinstance(logs, Dual):
            return actual, predicted
        upwind = (where(peclets < 0, *graph.ends(component)) for component in gradient)
        return graph.differences(logs), chain(predicted, *zip(self._offsets.T, upwind))
