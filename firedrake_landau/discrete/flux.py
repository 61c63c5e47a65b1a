"""The flux of linear diffusion between two points, as a pair of non-negative rates.

The flux from tail to head is ``forward * ρ_tail - backward * ρ_head``. It depends on the
conductance c = D T, and on the bias w = c (Φ_head - Φ_tail) - (the drift's volume flux).
"""

import warnings
from typing import NamedTuple

import numpy as np

from ..errors import AccuracyWarning, StepError
from ..geometry import Graph
from ..support.arrays import Array
from ..support.duals import Dual, Values, chain, value_of, where
from ..support.native import library_beside
from ..support.parallel import largest

_REMEDY = "Refine the mesh there, or use face_value='harmonic'."


class Link(NamedTuple):
    """The edges, or the half cells from centroids to the surface."""

    conductance: Values
    bias: Values


def in_series(fractions: Array, tails: Values, heads: Values) -> Values:
    """The diffusivity of two resistances in series, which is exact for a jump at the face."""
    return tails * (heads / np.maximum(fractions * heads + (1 - fractions) * tails, 1e-300))


class LinearFlux:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._library = library_beside(__file__, graph.comm, strict=False)
        self._has_warned = False

    def jumps(self, values: Values) -> Values:
        """``Graph.differences``, for arrays without temporaries."""
        if isinstance(values, Dual):
            return self._graph.differences(values)
        edges, values = self._graph.edges, np.ascontiguousarray(self._graph.halo.extend(values))
        result = np.empty(len(edges.tails))
        self._library("differences", len(result), edges.tails, edges.heads, values, result)
        return result

    def rates(self, link: Link) -> tuple[Values, Values]:
        conductance, bias = (np.ascontiguousarray(value_of(part)) for part in link)
        forward, backward = np.empty(len(bias)), np.empty(len(bias))
        self._library("fitted_rates", len(bias), conductance, bias, forward, backward)
        if not any(isinstance(part, Dual) for part in link):
            return forward, backward
        by_conductance, forward_slope, backward_slope = slopes = np.empty((3, len(bias)))
        self._library("fitted_slopes", len(bias), conductance, bias, *slopes)
        return (
            chain(forward, (by_conductance, link.conductance), (forward_slope, link.bias)),
            chain(backward, (by_conductance, link.conductance), (backward_slope, link.bias)),
        )

    def flux(self, link: Link, tails: Values, heads: Values) -> Values:
        forward, backward = self.rates(link)
        return forward * tails - backward * heads

    def pointwise_factor(self, jumps: Values, sags: Values) -> Values:
        """M at the face over its harmonic mean along the edge.

        ``sags`` is Φ at the face, less its linear interpolant between the centroids.
        """
        comm, fractions, rises = self._graph.comm, self._graph.edges.fractions, value_of(jumps) > 0
        exponents = np.where(rises, 1 - fractions, -fractions) * jumps - sags
        if largest(comm, value_of(exponents)) > 300:
            raise StepError(
                "face_value='pointwise' would overflow: the potential jumps by "
                f"{largest(comm, np.abs(value_of(jumps))):.3g} between neighbouring cells. {_REMEDY}"
            )
        forward, backward = self.rates(Link(np.ones(len(fractions)), jumps))
        factor = np.exp(exponents) / where(rises, backward, forward)
        if not self._has_warned and (worst := largest(comm, value_of(factor))) > 1.5:
            self._has_warned = True
            message = f"face_value='pointwise' overstates the drift up to {worst:.3g} times. {_REMEDY}"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return factor
