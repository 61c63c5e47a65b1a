"""Boundary faces at which the potential is infinite, or the diffusivity vanishes, as in Itô's form with Φ = log D.

At the distance s from such a face, Φ ≈ k log s and D ∝ sᵖ. If the face absorbs, then ∫ exp(Φ)/D ds along the half edge
gives the flux

    F = max(c (1 + k − p) + q, 0) ρ_K,

for the conductance c = D_K T and the velocity's outward volume flux q. If it is a wall, the density tends to sᵅ, with
α = −k − q/c. Cell values then converge only at the order |1 + α|.
"""

from collections.abc import Callable

import numpy as np

from ..discrete import Density, Formula, Place, State, cached
from ..discrete.faces import face_values
from ..discrete.places import NEAR
from ..expressions.symbolic import is_uniform
from ..support import Array, Values, require, value_of, where
from .flux import EdgeCoefficients

_LEAST_EXPONENT = 0.01  # Below this, what differs on the face has a jump there, and no singularity.


def exponents_of(formula: Formula, scale: Callable[[Array], Array] = np.asarray) -> Callable[[State], Array]:
    """k on the faces where scale(formula) ≈ k log s, and zero on the others."""

    def compute(state: State) -> Array:
        with np.errstate(all="ignore"):
            places = Place.NEAR, Place.NEARER, Place.CENTRES
            near, nearer, on_face = (scale(value_of(formula.at(state, place))) for place in places)
            exponents = (nearer - near) / np.log(NEAR)
            # Round-off may make an infinite value NaN, or merely large.
            is_singular = ~(np.abs(on_face - nearer) < 1) & (np.abs(exponents) > _LEAST_EXPONENT)
        return np.where(is_singular & np.isfinite(exponents), exponents, 0.0)

    if formula.depends_on_unknowns or is_uniform(formula.expression):
        return lambda _: np.zeros(len(formula.places.cells))
    return cached([formula], compute, is_followed=False)


def absorbing(density: Density, state: State, edges: EdgeCoefficients, rates: Values, faces: Array) -> EdgeCoefficients:
    """The half edges, with the flux max(rates, 0) ρ_K to these faces."""
    is_empty = (value_of(face_values(density, state))[faces] == 0).all()
    message = "Where the potential is infinite, the density given on the boundary must be zero."
    require(density.graph.comm, is_empty, message)
    return EdgeCoefficients(where(faces, 0.0, edges.conductance), where(faces, -rates, edges.drift))
