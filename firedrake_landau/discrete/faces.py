"""The one boundary flux. Every condition is a law for the density's values u on boundary faces.

The ordinary flux F(ρ_K, u) joins each face to its cell. A face stores nothing, so

    F + s − k u = J,

for the terms' sources s and sinks k there. J goes on to the opposite face of an interior facet, and is otherwise zero:
R J = u/S − u′/S′, for the contact's resistance R and solubilities S.

If F = a ρ_K − b u, then q = a ρ_K + s arrives at the face whatever u is, and u can be eliminated. With B = (b + k) S,

    J = t q − t′ q′,    t = B′ / (R B B′ + B + B′),

and of the q − J that stays, the sinks absorb k / (b + k) and the rest returns to the cell. Where a coefficient reads u,
or F is not linear, u is an unknown instead. The same J then serves, with q = F + s + b u, for any b > 0.
"""

from typing import NamedTuple

import numpy as np

from ..support import Array, Values, value_of, where
from .potential import ZERO, sum_of
from .state import State
from .term import AlgebraicTerm, Contact, sources_of, total_sink, total_source
from .unknowns import Density

# Keeps b + k positive. Its product with the resistance of an impermeable facet must still be far above one.
LEAST_RATE, GREATEST_RESISTANCE = 1e-100, 1e150
_PERFECT_CONTACT = Contact(ZERO, np.ones(()))


class FaceFluxes(NamedTuple):
    leaving: Values  # from the cell, to each face
    crossing: Values  # J
    source: Values  # s
    absorbed: Values  # by the sinks, or by the reservoir behind a fixed value
    residual: Values | None = None  # of the equation for u, if that is an unknown


class Elimination:
    """The fractions above, which do not depend on the densities if the laws are linear."""

    def __init__(self, density: Density, state: State, outward: Values, inward: Values) -> None:
        self._density, self.outward, self.inward, faces = density, outward, inward, density.faces
        self.sink = total_sink(density, state, on_faces=True)
        returning = inward + LEAST_RATE
        removal = returning + self.sink
        self.absorbed, self.returned = where(faces.is_fixed, 1.0, self.sink / removal), returning / removal
        contacts = (contact for term in density.terms for contact in term.contacts(density, state))
        self.contact, self.transmitted = next(contacts, _PERFECT_CONTACT), ZERO
        if faces.any_crossed:
            here = removal * self.contact.solubility
            there = density.places.joints.opposite(here)
            transmitted = there / (self.contact.resistance * here * there + here + there)
            self.transmitted = where(faces.is_crossed, transmitted, 0.0)

    def crossing(self, arriving: Values) -> Values:
        """J, from q."""
        passed = self.transmitted * arriving
        return passed - self._density.places.joints.opposite(passed)

    def fluxes(self, flux: Values, values: Values, source: Values, is_given: Array) -> FaceFluxes:
        """From F and s, for these values u. They are zero where they are eliminated, and the rest are ``is_given``."""
        crossing = self.crossing(flux + source + self.inward * values) if self._density.faces.any_crossed else ZERO
        # Fast kinetics cancel to round-off in the laws' own flux, but not in F.
        leaving = where(is_given, flux, self.absorbed * flux + self.returned * (crossing - source))
        is_solved = is_given & ~self._density.faces.is_fixed
        absorbed = where(is_solved, self.sink * np.maximum(values, 0.0), self.absorbed * (flux + source - crossing))
        return FaceFluxes(leaving, crossing, source, absorbed)

    def matrix_entries(self) -> tuple[Array, Array, Array]:
        """What is absorbed for each unit of ρ_K, by face; and the rates from tails to heads and back, by edge."""
        absorbed, outward, transmitted = self.absorbed, self.outward, self.transmitted
        if not self._density.faces.any_crossed:
            return absorbed * outward, ZERO, ZERO
        joints = self._density.places.joints
        passed_on = outward * transmitted * joints.opposite(self.returned)
        lost = outward * (absorbed * (1 - transmitted) + joints.opposite(absorbed) * transmitted)
        return lost, joints.at_tails(passed_on), joints.at_heads(passed_on)


def face_values(density: Density, state: State) -> Values:
    """The fixed values and the unknowns, and zero where u is eliminated."""
    faces = density.faces
    fixed = sum_of((1, values) for term in density.terms for values in term.fixed_values(density, state))
    return where(faces.is_fixed, fixed, where(faces.is_solved, state[faces], 0.0) if faces.any_solved else 0.0)


def face_fluxes(density: Density, state: State) -> FaceFluxes:
    if not density.faces.any_open:
        return FaceFluxes(np.zeros(density.faces.size), ZERO, np.zeros(density.faces.size), ZERO)
    return state.derived((density, FaceFluxes), lambda: _face_fluxes(density, state))


def _face_fluxes(density: Density, state: State) -> FaceFluxes:
    faces, values = density.faces, face_values(density, state)
    source = total_source(sources_of(density, state), density, on_faces=True)
    flux, outward, inward, is_blocked = density.flux.to_faces(state, values)
    elimination = Elimination(density, state, outward, inward)
    # Where nothing diffuses to a face and no sink fixes its value, it has the cell's, and the cell takes its fluxes.
    is_balanced = faces.is_solved & ~faces.is_fixed & (~is_blocked | (value_of(elimination.sink) > 0))
    fluxes = elimination.fluxes(flux, values, source, faces.is_fixed | is_balanced)
    if not faces.any_solved:
        return fluxes
    copied = state[faces] - where(faces.is_fixed, values, density.places.behind(state[density]))
    # Faces that only another species' medium has weigh nothing here.
    weights = np.where(density.places.weights > 0, density.places.weights, 1.0)
    balance = fluxes.absorbed + fluxes.crossing - source - flux
    return fluxes._replace(residual=where(is_balanced, balance, weights * copied))


class FaceEquation(AlgebraicTerm):
    """The face values of one density as unknowns. Those that nothing needs copy their cells'."""

    description, is_gradient_flow, is_visible = "the surface densities", True, False

    def __init__(self, density: Density) -> None:
        self._density, self.unknown = density, density.faces

    def residual(self, state: State) -> Values:
        residual = face_fluxes(self._density, state).residual
        assert residual is not None
        return residual

    def guess(self, densities: Array) -> Array:
        return self._density.places.behind(densities[self._density.block])
