"""A diffusivity as the conductances of edges and of half cells."""

from collections.abc import Callable

import numpy as np

from ..support.arrays import Array
from ..support.duals import Values, value_of, where
from .flux import in_series
from .formulas import Formula, cached
from .places import Place, Places
from .point import Point


class Diffusivity:
    """The mean along an edge is harmonic over positions, and arithmetic over states.

    The first is exact for layers. The second does not vanish beside vacuum, which would freeze a front.
    """

    def __init__(self, formula: Formula, places: Places) -> None:
        self.formula, self._places = formula, places
        self.of_edges = cached(formula.mesh.comm, [formula], self._of_edges)
        self.of_pieces = cached(formula.mesh.comm, [formula], self._of_pieces)

    def _data(self, point: Point, pick: Callable[[Array], Array]) -> list[Array | float | None]:
        data = self.formula.data(point.places, Place.CELLS)
        return [pick(value) if isinstance(value, np.ndarray) else value for value in data]

    def at_ends(self, point: Point) -> tuple[Values, Values]:
        return point.places.graph.ends(self.formula.checked(self.formula.at(point, Place.CELLS), non_negative=True))

    def _of_edges(self, point: Point) -> Values:
        formula, graph = self.formula, point.places.graph
        edges, size = self._places.graph.edges, len(graph.edges.tails)
        tails, heads = self.at_ends(point)
        if not formula.variables:
            return edges.weights * in_series(edges.fractions, tails, heads)
        if any(isinstance(value, np.ndarray) for value in formula.data(point.places, Place.CELLS)):
            states = {position: graph.ends(value) for position, value in formula.given(point, Place.CELLS).items()}

            def crossed(end: int) -> Values:
                """At the other end's position, in this end's state."""
                data = self._data(point, lambda values: graph.ends(values)[1 - end])
                values = formula.run(data, {position: pair[end] for position, pair in states.items()}, size)[0]
                # One material's law need not make sense in the state of another.
                return where(np.isfinite(values) & (values >= 0), values, (heads, tails)[end])

            tails, heads = in_series(edges.fractions, tails, crossed(0)), in_series(edges.fractions, crossed(1), heads)
        conductance = edges.weights * (tails + heads) / 2
        return value_of(conductance) if point.cautious_from else conductance

    def _of_pieces(self, point: Point, is_needed: Array) -> Values:
        formula, places = self.formula, point.places
        values = places.behind(formula.checked(formula.at(point, Place.CELLS), non_negative=True))
        if formula.holds_state:
            outer = formula.run(self._data(point, places.behind), formula.given(point, Place.FEET), len(is_needed))[0]
            values = (values + formula.checked(where(is_needed, outer, values), non_negative=True)) / 2
        return self._places.weights * values
