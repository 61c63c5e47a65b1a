"""Reactions: species i gains ν_i ∫ r, over each cell or over each boundary face.

Every species sees the same rounded integral, so what the reaction conserves is kept however fast it is.

The sides of an interior facet gain ν⁻ r and ν⁺ r. That is half of (ν⁻ + ν⁺) r for each, and a transfer between them.
A single ν is shared equally, unless r holds a bare density. Then ν (r(ρ⁻) − r(ρ⁺)) / 4 is transferred to the − side,
so that a linear sink takes from each side in proportion to what is there.
"""

from collections.abc import Iterable

import numpy as np
from ufl.core.expr import Expr

from ..discrete import Density, FaceData, Source, State, Symbols, Term, cell_integrals
from ..discrete.variables import MeanOfSides
from ..expressions import checked
from ..model.reactions import Reaction
from ..support import Array, require
from .sides import require_two_regions


class ReactionTerm(Term):
    exchanges_mass = True

    def __init__(self, reaction: Reaction, symbols: Symbols) -> None:
        self._places, self._all, graph = symbols.places, symbols.densities, symbols.places.graph
        changes: list[Expr] = list(reaction.changes)
        pairs = [change if change.ufl_shape else [change / 2] * 2 for change in changes]
        self._changes = symbols.numbers([side for pair in pairs for side in pair])
        self.densities = [density for density, pair in zip(self._all, pairs) if pair[0] != 0 or pair[1] != 0]
        formula = symbols.formula(reaction.rate, "A Reaction's rate", reaction.on is not None)
        self.formulas = self.right_hand_sides = [formula]
        self._paired = [density for density, change in zip(self._all, changes) if change.ufl_shape]
        self._on_own_side: FaceData | None = None
        if reaction.on is None:
            self._rate = cell_integrals(formula)
            return
        self.ids, self.faces = [reaction.on], graph.boundary_faces(reaction.on)
        self._rate = FaceData(formula, self.faces).values
        for density in self.densities:
            density.faces.mark(self.faces)
        if self._paired:
            message = "A pair among a Reaction's changes needs interior facets."
            require(graph.comm, (graph.boundary.is_inside | ~self.faces).all(), message)
            require_two_regions(graph, self.faces, "A Reaction with a pair among its changes")
        if any(isinstance(variable, MeanOfSides) for variable in formula.variables.values()):
            self._on_own_side = FaceData(
                symbols.formula(reaction.rate, formula.name, True, is_one_sided=True), self.faces
            )

    def _by_side(self) -> dict[Density, Array]:
        changes = checked(self._places.graph.comm, np.array(self._changes.numbers()), "A Reaction's change")
        return {density: pair for density, pair in zip(self._all, changes.reshape(-1, 2)) if density in self.densities}

    def sources(self, state: State) -> Iterable[Source]:
        places, pairs, rate = self._places, self._by_side(), self._rate(state)
        totals = {density: minus + plus for density, (minus, plus) in pairs.items()}
        if self.faces is None:
            yield Source(totals, rate)
            return
        rate = places.areas * (places.mean_of_sides(rate) if self._paired else rate)
        yield Source(totals, rate, on_faces=True)
        if self._paired:
            differences = {density: minus - plus for density, (minus, plus) in pairs.items()}
            yield Source(differences, places.graph.boundary.orientations * rate, on_faces=True, is_transfer=True)
        if self._on_own_side:
            own = places.areas * self._on_own_side.values(state)
            shared = {density: change for density, change in totals.items() if density not in self._paired}
            yield Source(shared, own - places.mean_of_sides(own), on_faces=True, is_transfer=True)

    def require_defined(self, state: State) -> None:
        if self.faces is None:
            self._rate(state)
