"""Reactions: species i gains ν_i ∫ r, over each cell or over each boundary face.

Every species sees the same rounded integral, so what the reaction conserves is kept however fast it is.
"""

from collections.abc import Iterable

import numpy as np

from ..discrete import FaceData, Source, State, Symbols, Term, cell_integrals
from ..expressions import checked
from ..model.reactions import Reaction


class ReactionTerm(Term):
    exchanges_mass = True

    def __init__(self, reaction: Reaction, symbols: Symbols) -> None:
        self._places, self._all, self._changes = symbols.places, symbols.densities, symbols.numbers(reaction.changes)
        self.densities = [density for density, change in zip(self._all, reaction.changes) if change != 0]
        formula = symbols.formula(reaction.rate, "A Reaction's rate", reaction.on is not None)
        self.formulas = self.right_hand_sides = [formula]
        if reaction.on is None:
            self._rate = cell_integrals(formula)
            return
        self.ids, self.faces = [reaction.on], self._places.graph.boundary_faces(reaction.on)
        self._rate = FaceData(formula, self.faces).values
        for density in self.densities:
            density.faces.mark(self.faces)

    def sources(self, state: State) -> Iterable[Source]:
        changes = checked(self._places.graph.comm, np.array(self._changes.numbers()), "A Reaction's change")
        factors = {density: change for density, change in zip(self._all, changes) if density in self.densities}
        rate = self._rate(state)
        yield Source(factors, rate) if self.faces is None else Source(factors, self._places.areas * rate, on_faces=True)

    def require_defined(self, state: State) -> None:
        if self.faces is None:
            self._rate(state)
