"""Boundary conditions, as laws for the density u on boundary faces of area A. discrete/faces.py joins those to cells.

    Dirichlet   u = g
    Inflow      the face gains A q
    Robin       it gains A κ (g − u)
    Outflow     it loses A max(v·n, 0) u, for the velocity v of all but diffusion

Values g are taken at the feet, where u is. Fluxes are taken at the centres, which integrates them to second order.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from ufl.core.expr import Expr

from ..discrete import Density, FaceData, Sink, Source, State, Symbols, Term
from ..model.conditions import Condition, Dirichlet, Inflow, Outflow, Robin
from ..support import Array, Values, require, where
from .transport import Transport

_GIVEN = "The density given on the boundary"


class ConditionTerm(Term):
    faces: Array

    def __init__(self, condition: Condition, density: Density) -> None:
        self.densities, self.ids, self._areas = [density], [condition.ids], density.places.areas
        self.faces = density.graph.boundary_faces(condition.ids)

    def _data(self, expression: Expr, name: str, symbols: Symbols, at_feet: bool = False) -> FaceData:
        return FaceData(symbols.formula(expression, name, True), self.faces, not symbols.allows_negative, at_feet)


class DirichletTerm(ConditionTerm):
    def __init__(self, condition: Dirichlet, density: Density, symbols: Symbols) -> None:
        super().__init__(condition, density)
        density.faces.mark(self.faces, is_fixed=True)
        self._value = self._data(condition.value, _GIVEN, symbols, at_feet=True)
        self.formulas = self.right_hand_sides = [self._value.formula]

    def fixed_values(self, density: Density, state: State) -> Iterable[Values]:
        yield self._value.values(state)

    def outside_densities(self, state: State) -> Iterable[Array]:
        yield self._value.values(state)


class InflowTerm(ConditionTerm):
    def __init__(self, condition: Inflow, density: Density, symbols: Symbols) -> None:
        super().__init__(condition, density)
        density.faces.mark(self.faces)
        self._flux = FaceData(symbols.formula(condition.flux, "The inflow", True, is_source=True), self.faces)
        self.formulas = self.right_hand_sides = [self._flux.formula]
        self.exchanges_mass = self.is_nonlinear

    def sources(self, state: State) -> Iterable[Source]:
        yield Source({self.densities[0]: 1.0}, self._areas * self._flux.values(state), on_faces=True)


class RobinTerm(ConditionTerm):
    def __init__(self, condition: Robin, density: Density, symbols: Symbols) -> None:
        super().__init__(condition, density)
        density.faces.mark(self.faces, has_law=True)
        self._rate = self._data(condition.rate, "The Robin rate", symbols)
        self.outside = self._data(condition.outside, _GIVEN, symbols, at_feet=True)
        self.formulas, self.right_hand_sides = [self._rate.formula, self.outside.formula], [self.outside.formula]

    def sinks(self, density: Density, state: State) -> Iterable[Sink]:
        yield Sink(self._areas * self._rate.values(state), on_faces=True)

    def sources(self, state: State) -> Iterable[Source]:
        gain = self._areas * self._rate.values(state) * self.outside.values(state)
        yield Source({self.densities[0]: 1.0}, gain, on_faces=True)

    def outside_densities(self, state: State) -> Iterable[Array]:
        yield self.outside.values(state)


class OutflowTerm(ConditionTerm):
    def __init__(self, condition: Outflow, transport: Transport) -> None:
        super().__init__(condition, transport.density)
        message = "Outflow cannot be given on interior facets. Use Dirichlet, Robin or a Reaction."
        graph = transport.density.graph
        require(graph.comm, not (self.faces & graph.boundary.is_inside).any(), message)
        transport.density.faces.mark(self.faces, has_law=True)
        transport.outlets, self._transport = transport.outlets | self.faces, transport

    def sinks(self, density: Density, state: State) -> Iterable[Sink]:
        yield Sink(where(self.faces, np.maximum(self._transport.outlet_flow(state), 0.0), 0.0), on_faces=True)


def condition_terms(transports: Sequence[Transport], symbols: Symbols) -> list[Term]:
    terms: list[ConditionTerm] = []
    for transport in transports:
        found = [
            _term(condition, transport, symbols.on(transport.density.mesh)) for condition in transport.model.conditions
        ]
        is_single = np.all(sum(term.faces for term in found) <= 1)
        require(symbols.mesh.comm, is_single, "A boundary id is used by more than one boundary condition.")
        terms += found
    # Conditions that pass mass between species cancel only if all their data is taken at the same points.
    pairs = [(read, *term.densities) for term in terms for read, _ in term.face_values_read()]
    exchanging = {density for read, changed in pairs if read is not changed for density in (read, changed)}
    for term in terms:
        if isinstance(term, RobinTerm) and term.densities[0] in exchanging:
            term.outside.at_feet = False
    return [*terms]


def _term(condition: Condition, transport: Transport, symbols: Symbols) -> ConditionTerm:
    match condition:
        case Dirichlet():
            return DirichletTerm(condition, transport.density, symbols)
        case Inflow():
            return InflowTerm(condition, transport.density, symbols)
        case Robin():
            return RobinTerm(condition, transport.density, symbols)
    return OutflowTerm(condition, transport)
