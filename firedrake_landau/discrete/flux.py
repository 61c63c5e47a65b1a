"""The flux of linear diffusion between two points, as a pair of non-negative rates.

The flux from tail to head is ``forward * ρ_tail - backward * ρ_head``. It depends on the
conductance c = D T, and on the bias w = c (Φ_head - Φ_tail) - (the drift's volume flux).
"""

import warnings

import numpy as np

from ..errors import AccuracyWarning, StepError
from ..geometry import Graph
from ..support.arrays import Array
from ..support.native import library_beside
from ..support.parallel import largest

_REMEDY = "Refine the mesh there, or use face_value='harmonic'."


class LinearFlux:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._library = library_beside(__file__, graph.comm, strict=False)
        self._has_warned = False

    def jumps(self, values: Array, out: Array) -> None:
        """``Graph.differences`` without temporaries."""
        edges, values = self._graph.edges, np.ascontiguousarray(self._graph.halo.extend(values))
        self._library("differences", len(out), edges.tails, edges.heads, values, out)

    def rates(self, conductance: Array, bias: Array) -> tuple[Array, Array]:
        forward, backward = np.empty(len(bias)), np.empty(len(bias))
        self._library("fitted_rates", len(bias), conductance, bias, forward, backward)
        return forward, backward

    def pointwise_factor(self, jumps: Array, sags: Array) -> Array:
        """M at the face over its harmonic mean along the edge.

        ``sags`` is Φ at the face, less its linear interpolant between the centroids.
        """
        comm, fractions = self._graph.comm, self._graph.edges.fractions
        sizes = np.maximum(np.abs(jumps), 1e-100)
        exponents = np.where(jumps > 0, 1 - fractions, fractions) * sizes - sags
        if largest(comm, exponents) > 300:
            raise StepError(
                "face_value='pointwise' would overflow: the potential jumps by "
                f"{largest(comm, sizes):.3g} between neighbouring cells. {_REMEDY}"
            )
        factor = np.exp(exponents) * -np.expm1(-sizes) / sizes
        if not self._has_warned and (worst := largest(comm, factor)) > 1.5:
            self._has_warned = True
            message = f"face_value='pointwise' overstates the drift up to {worst:.3g} times. {_REMEDY}"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return factor
