"""Reactions as gains of cells and of pieces."""

import numpy as np

from ..expressions.live import checked
from ..model.reactions import Reaction
from ..support.arrays import Array
from ..support.duals import Values
from .boundary import Datum
from .formulas import cell_integrals
from .places import Places
from .point import Point
from .symbols import Symbols


class ReactionTerm:
    """Every species sees the same rounded rate, so what the reaction conserves is kept however fast it is."""

    def __init__(self, reaction: Reaction, symbols: Symbols, places: Places) -> None:
        self._places, self._changes = places, symbols.numbers(reaction.changes)
        self.species = [index for index, change in enumerate(reaction.changes) if change != 0]
        self.formula = symbols.formula(reaction.rate, "A Reaction's rate", reaction.on is not None)
        self.pieces = None if reaction.on is None else places.graph.boundary_faces(reaction.on)[places.is_used]
        self._rate = (
            cell_integrals(self.formula, places.graph)
            if self.pieces is None
            else Datum(self.formula, self.pieces, places)
        )

    def changes(self) -> Array:
        return checked(self._places.graph.comm, np.array(self._changes.numbers()), "A Reaction's change")

    def turnover(self, point: Point) -> Values:
        """The rate's integral over each cell, or over each piece."""
        return self._rate(point) if self.pieces is None else self._places.areas * self._rate(point)
