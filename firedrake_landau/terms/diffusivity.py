"""A scalar diffusivity D as the conductances D T of edges and of half edges.

The mean along an edge is harmonic over positions, which is exact for layers. It is arithmetic over the states of the
two ends, so that it does not vanish beside vacuum, which would freeze a front.
"""

from collections.abc import Callable

import numpy as np

from ..discrete import Density, Formula, Place, State, cached
from ..discrete.formulas import Data
from ..geometry.graph import in_series
from ..support import Array, Values, value_of, where


class Diffusivity:
    def __init__(self, formula: Formula, density: Density) -> None:
        self.formula, self._density, self._places = formula, density, formula.places
        self.of_edges, self.of_half_edges = cached([formula], self._of_edges), cached([formula], self._of_half_edges)

    def _data(self, pick: Callable[[Array], Array]) -> Data:
        return [pick(value) if isinstance(value, np.ndarray) else value for value in self.formula.data(Place.CELLS)]

    def _in_cells(self, state: State) -> Values:
        return self.formula.checked(self.formula.at(state, Place.CELLS), non_negative=True)

    def _of_edges(self, state: State) -> Values:
        formula, graph, edges = self.formula, self._places.graph, self._density.graph.edges
        tails, heads = graph.ends(self._in_cells(state))
        if not formula.depends_on_unknowns:
            return edges.weights * in_series(edges.fractions, tails, heads)
        if any(isinstance(value, np.ndarray) for value in formula.data(Place.CELLS)):
            states = {position: graph.ends(value) for position, value in formula.given(state, Place.CELLS).items()}

            def crossed(end: int) -> Values:
                """At the other end's position, in this end's state."""
                data = self._data(lambda values: graph.ends(values)[1 - end])
                values = formula.run(data, {i: pair[end] for i, pair in states.items()}, len(edges.tails))[0]
                # One material's law need not make sense in the state of another.
                return where(np.isfinite(values) & (values >= 0), values, (heads, tails)[end])

            tails, heads = in_series(edges.fractions, tails, crossed(0)), in_series(edges.fractions, crossed(1), heads)
        conductance = edges.weights * (tails + heads) / 2
        # Beside vacuum, its derivative can point Newton's method the wrong way.
        return value_of(conductance) if state.frozen_at else conductance

    def _of_half_edges(self, state: State) -> Values:
        formula, places, is_linked = self.formula, self._places, self._density.faces.is_linked
        values = places.behind(self._in_cells(state))
        if formula.depends_on_unknowns:
            outer = formula.run(self._data(places.behind), formula.given(state, Place.FEET), len(is_linked))[0]
            values = (values + formula.checked(where(is_linked, outer, values), non_negative=True)) / 2
        return self._density.places.weights * values

    def on_faces(self, state: State, faces: Array) -> Values:
        """D itself on these faces. One that jumps may do so right at the boundary, and is taken inside."""
        formula = self.formula
        values = formula.at(state, Place.HOSTS if formula.program.has_jumps else Place.CENTRES)
        return where(faces & np.isfinite(values) & (values >= 0), values, self._places.behind(self._in_cells(state)))
