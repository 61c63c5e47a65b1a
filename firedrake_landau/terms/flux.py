"""The Scharfetter-Gummel flux of linear diffusion between two points K and L:

    F = c B(w/c) ρ_K − c B(−w/c) ρ_L,    B(z) = z / (eᶻ − 1),

for the conductance c = D T and the drift w = c (Φ_L − Φ_K) − (the velocity's volume flux). It is exact in one
dimension if D, the velocity and ∇Φ are constant.
"""

import warnings
from typing import NamedTuple

import numpy as np

from ..errors import AccuracyWarning, StepError
from ..geometry import Graph
from ..support import Array, Dual, Values, chain, largest, one_call, value_of, where
from ..support.duals import rows_of
from ..support.native import library_beside

_REMEDY = "Refine the mesh there, or use face_value='harmonic'."
_LARGEST_EXPONENT = 300  # Products of two such exponentials stay finite.
_OVERSTATED = 1.5  # A pointwise flux that is this many times the exact one is worth a warning.
_LEAST_DENSITY = 1e-300  # Beside vacuum the dissipation is infinite; with this floor under log ρ it is merely large.


class EdgeCoefficients(NamedTuple):
    """c and w, for the edges or for the half edges from centroids to boundary faces."""

    conductance: Values
    drift: Values

    def times(self, factors: Values) -> "EdgeCoefficients":
        return EdgeCoefficients(factors * self.conductance, factors * self.drift)


class Ends(NamedTuple):
    """The densities at the tails are ``near[tails]``, and those at the heads ``far[heads]``."""

    near: Values
    far: Values
    tails: Array
    heads: Array

    def values(self) -> tuple[Values, Values]:
        return rows_of(self.near, self.tails), rows_of(self.far, self.heads)


class LinearDiffusion:
    """H = ρ log ρ. ``InternalEnergy`` does the same for any other H."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._library = graph, library_beside(__file__, graph.comm, strict=False)
        self._has_warned = False

    def energy(self, density: Array) -> Array:
        return density * self.chemical_potential(density)

    def chemical_potential(self, density: Array) -> Array:
        """H′, but for a constant."""
        return np.where(density < 0, np.nan, np.log(np.maximum(density, _LEAST_DENSITY)))

    def rates(self, edges: EdgeCoefficients, _: Ends | None = None) -> tuple[Values, Values]:
        """The factors of ρ_K and of −ρ_L in the flux."""
        plain = [value_of(part) for part in edges]
        forward, backward = self._library.entrywise("fitted_rates", 2, *plain)
        if not any(isinstance(part, Dual) for part in edges):
            return forward, backward
        by_conductance, forward_by_drift, backward_by_drift = self._library.entrywise("fitted_derivatives", 3, *plain)
        forward = chain(forward, (by_conductance, edges.conductance), (forward_by_drift, edges.drift))
        return forward, chain(backward, (by_conductance, edges.conductance), (backward_by_drift, edges.drift))

    def flux(self, edges: EdgeCoefficients, ends: Ends) -> Values:
        (forward, backward), (tails, heads) = self.rates(edges), ends.values()
        return forward * tails - backward * heads

    def pointwise_factor(self, differences: Values, deviations: Values) -> Values:
        """M = exp(−Φ) at the interface, over its harmonic mean along the edge: the paper's flux over the one above."""
        fractions, is_uphill = self._graph.edges.fractions, value_of(differences) > 0
        exponents = np.where(is_uphill, 1 - fractions, -fractions) * differences - deviations
        self._refuse_overflow(value_of(exponents), value_of(differences))
        forward, backward = self.rates(EdgeCoefficients(np.ones(len(fractions)), differences))
        factor = np.exp(exponents) / where(is_uphill, backward, forward)
        self._warn_if_overstated(value_of(factor))
        return factor

    @one_call
    def _refuse_overflow(self, exponents: Array, differences: Array) -> None:
        if largest(comm := self._graph.comm, exponents) > _LARGEST_EXPONENT:
            raise StepError(
                "face_value='pointwise' would overflow: the potential jumps by "
                f"{largest(comm, np.abs(differences)):.3g} between neighbouring cells. {_REMEDY}"
            )

    @one_call
    def _warn_if_overstated(self, factors: Array) -> None:
        if not self._has_warned and (worst := largest(self._graph.comm, factors)) > _OVERSTATED:
            self._has_warned = True
            message = f"face_value='pointwise' overstates the drift up to {worst:.3g} times. {_REMEDY}"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
