"""Reactions: species i gains ν_i ∫ r, over each cell or over each boundary face.

Every species sees the same rounded integral, so what the reaction conserves is kept however fast it is.

The sides of an interior facet gain ν⁻ r and ν⁺ r. That is half of (ν⁻ + ν⁺) r for each, and a transfer between them.
A single ν is shared equally, unless r holds a bare density. Then ν (r(ρ⁻) − r(ρ⁺)) / 4 is transferred to the − side,
so that a linear sink takes from each side in proportion to what is there.

A density on another mesh gets the integrals over its own cells or facets, and a number gets their sum. The reaction
takes place only where every species that it changes exists.
"""

from collections.abc import Iterable

import numpy as np
from ufl.core.expr import Expr

from ..discrete import Density, FaceData, Source, State, Symbols, Term, cell_integrals
from ..discrete.variables import MeanOfSides
from ..errors import InputError
from ..geometry.submeshes import Transfer, is_surface, top_of
from ..model.reactions import Reaction
from ..support import Array, Values, anywhere, require
from .sides import require_two_regions


def _symbols_for(reaction: Reaction, changed: list[Density], symbols: Symbols) -> Symbols:
    """Those of the one mesh that has all the changed densities and the reaction's place, or else of the whole."""
    meshes = list(dict.fromkeys(density.mesh for density in changed if density.mesh is not None))
    if reaction.on is None and len(set(map(is_surface, meshes))) > 1:
        raise InputError("A Reaction between a species on a surface and one in the bulk needs on=.")
    if not meshes:
        return symbols.on(symbols.mesh_for(reaction.rate, on_faces=reaction.on is not None))
    if reaction.on is None and is_surface(meshes[0]):
        return symbols.on(meshes[0])
    return symbols.on(meshes[0] if len(meshes) == 1 and not is_surface(meshes[0]) else top_of(meshes[0]))


class ReactionTerm(Term):
    exchanges_mass = True

    def __init__(self, reaction: Reaction, symbols: Symbols) -> None:
        changes: list[Expr] = list(reaction.changes)
        pairs = [change if change.ufl_shape else [change / 2] * 2 for change in changes]
        self._all = symbols.densities
        self._changes = symbols.numbers([side for pair in pairs for side in pair], "A Reaction's change")
        self.densities = [density for density, pair in zip(self._all, pairs) if pair[0] != 0 or pair[1] != 0]
        self._paired = [density for density, change in zip(self._all, changes) if change.ufl_shape]
        symbols, on_faces = _symbols_for(reaction, self.densities, symbols), reaction.on is not None
        self._places, graph = symbols.places, symbols.places.graph
        formula = symbols.formula(reaction.rate, "A Reaction's rate", on_faces)
        self.formulas = self.right_hand_sides = [formula]
        self._on_own_side: FaceData | None = None
        self._find_routes(
            symbols, np.ones(graph.size, bool) if reaction.on is None else graph.boundary_faces(reaction.on), on_faces
        )
        if reaction.on is None:
            self._rate = cell_integrals(formula)
            return
        self.ids, self.faces = [reaction.on], self._is_active
        self._rate = FaceData(formula, self.faces).values
        if self._paired:
            message = "A pair among a Reaction's changes needs interior facets."
            require(graph.comm, (graph.boundary.is_inside | ~self.faces).all(), message)
            require_two_regions(graph, self.faces, "A Reaction with a pair among its changes")
        if any(isinstance(variable, MeanOfSides) for variable in formula.variables.values()):
            one_sided = symbols.formula(reaction.rate, formula.name, True, is_one_sided=True)
            self._on_own_side = FaceData(one_sided, self.faces)

    def _find_routes(self, symbols: Symbols, is_active: Array, on_faces: bool) -> None:
        """To the densities on other meshes. It also marks the faces of all."""
        self._routes: dict[Density, tuple[Transfer, bool]] = {}
        self._sums = {d: symbols.on(None).places.new_layout() for d in self.densities if d.is_number}
        for density in (d for d in self.densities if d.mesh not in (None, symbols.mesh)):
            to_faces = on_faces and not is_surface(density.places.mesh)
            transfer = symbols.on(density.mesh).places.transfer(self._places, on_faces, to_faces)
            self._routes[density], is_active = (transfer, to_faces), is_active & transfer.is_used
        if not anywhere(self._places.graph.comm, is_active.any()):
            raise InputError("There is no place for a Reaction at which all the species that it changes exist.")
        self._is_active = is_active
        for density in self.densities if on_faces else ():
            if density.mesh is symbols.mesh:
                density.faces.mark(is_active)
            elif density in self._routes and self._routes[density][1]:
                density.faces.mark(faces := self._routes[density][0].mean(1.0 * is_active) > 0)
                is_edge = density not in self._paired or not (faces & density.graph.boundary.is_inside).any()
                require(density.graph.comm, is_edge, "A pair for a region's species can act only at its edge.")

    def _by_side(self) -> dict[Density, Array]:
        changes = np.reshape(self._changes(), (-1, 2))
        return {density: pair for density, pair in zip(self._all, changes) if density in self.densities}

    def _elsewhere(self, rate: Values, state: State) -> dict[Density, tuple[Values, bool]]:
        shares = {density: (transfer.share(rate), to_faces) for density, (transfer, to_faces) in self._routes.items()}
        for number, layout in self._sums.items():
            shares[number] = state.summed(rate, self._places.layout(self.faces is not None), layout), False
        return shares

    def sources(self, state: State) -> Iterable[Source]:
        places, pairs, rate = self._places, self._by_side(), self._rate(state)
        totals = {density: minus + plus for density, (minus, plus) in pairs.items()}
        if self.faces is None:
            rate = self._is_active * rate if self._routes else rate
            yield Source(totals, rate, elsewhere=self._elsewhere(rate, state))
            return
        rate = places.areas * (places.mean_of_sides(rate) if self._paired else rate)
        yield Source(totals, rate, on_faces=True, elsewhere=self._elsewhere(rate, state))
        here = [density for density in pairs if density.mesh is places.mesh]
        if self._paired:
            differences = {density: pairs[density][0] - pairs[density][1] for density in here}
            yield Source(differences, places.graph.boundary.orientations * rate, on_faces=True, is_transfer=True)
        if self._on_own_side:
            own = places.areas * self._on_own_side.values(state)
            shared = {density: totals[density] for density in here if density not in self._paired}
            yield Source(shared, own - places.mean_of_sides(own), on_faces=True, is_transfer=True)

    def require_defined(self, state: State) -> None:
        if self.faces is None:
            self._rate(state)
