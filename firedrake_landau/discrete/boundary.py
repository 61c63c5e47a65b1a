"""One species' boundary conditions, as data on the pieces of the surface."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..expressions.facets import facet_means
from ..model.conditions import Condition, Dirichlet, Inflow, Outflow, Robin
from ..support.arrays import Array
from ..support.duals import Values, value_of, where
from ..support.parallel import anywhere, largest
from .formulas import Formula, cached
from .places import Place, Places
from .point import Point
from .symbols import Symbols


class Datum:
    """A formula on some of the pieces. Where it jumps within a facet, or is not resolved, it takes the facet's mean."""

    def __init__(self, formula: Formula, pieces: Array, places: Places) -> None:
        self.formula, self.pieces, self._places = formula, pieces, places
        shapes = ((factor, shape) for factor, shape in formula.separated() if not shape.variables)
        self._corrections = [
            (factor, cached(places.graph.comm, [shape], partial(self._correction, shape)))
            for factor, shape in shapes
            if places.graph.dimension > 1 and not shape.program.is_cellwise_constant
        ]

    def _correction(self, shape: Formula, point: Point) -> tuple[Array, Array]:
        places, chosen = self._places, self._places.is_used.copy()
        chosen[places.is_used] = self.pieces
        is_special, means = (values[places.is_used] for values in facet_means(shape.program, places.graph, chosen))
        return is_special, np.where(is_special, means - shape.at(point, Place.CENTRES), 0.0)

    def __call__(self, point: Point, at_feet: bool = False, non_negative: bool = False) -> Values:
        """Zero on the other pieces."""
        formula, mask, comm = self.formula, self.pieces, self._places.graph.comm
        values, is_plain = formula.at(point, Place.CENTRES), mask
        for factor, correction in self._corrections:
            is_special, shift = correction(point)
            values, is_plain = values + factor.at(point, Place.CENTRES) * shift, is_plain & ~is_special
        values = formula.checked(where(mask, values, 0.0))
        if non_negative and anywhere(comm, (value_of(values) < 0).any()):
            # Data that vanishes on the boundary, like sin(πx), may be negative by round-off.
            inside = np.nan_to_num(value_of(formula.at(point, Place.INSIDE)), posinf=0, neginf=0)
            noise = 1e-10 * largest(comm, np.abs([value_of(values), mask * inside]), 0.0)
            formula.checked(value_of(values) + noise, non_negative=True)
            values = np.maximum(values, 0.0)
        if at_feet:
            # Near a corner a foot may lie beyond the boundary, where the data need not make sense.
            beyond = formula.at(point, Place.FEET)
            is_sound = np.isfinite(beyond) & ((value_of(beyond) >= 0) | (not non_negative))
            values = where(is_plain & is_sound, beyond, values)
        return values


class Conditions:
    """``is_solved`` marks the pieces where the density at the surface is an unknown of its own.

    That is where some coefficient reads it, or a reaction changes it. Without any, it is eliminated.
    """

    def __init__(self, conditions: Sequence[Condition], symbols: Symbols, places: Places) -> None:
        self._places, comm = places, places.graph.comm
        masks = [mask[places.is_used] for mask in places.graph.boundary_masks([item.ids for item in conditions])]
        nowhere = np.zeros(len(places.cells), bool)
        self.is_solved, self.has_surface = nowhere, False

        def pieces_with(kind: type) -> Array:
            return np.any([nowhere, *(mask for item, mask in zip(conditions, masks) if isinstance(item, kind))], axis=0)

        def data(kind: type, attribute: str, name: str) -> list[Datum]:
            chosen = [(getattr(item, attribute), mask) for item, mask in zip(conditions, masks) if type(item) is kind]
            return [Datum(symbols.formula(value, name, True, kind is Inflow), mask, places) for value, mask in chosen]

        def reader(group: list[Datum], read: Callable[[Datum, Point], Values]) -> Callable[[Point], Values]:
            formulas = [datum.formula for datum in group]
            return cached(comm, formulas, lambda point: sum((read(d, point) for d in group), np.zeros(len(nowhere))))

        self.is_dirichlet, self.is_robin, self.is_outflow, self.is_open = map(
            pieces_with, (Dirichlet, Robin, Outflow, object)
        )
        given = "The density given on the boundary"
        values, outsides = data(Dirichlet, "value", given), data(Robin, "outside", given)
        rates, self.inflows = data(Robin, "rate", "The Robin rate"), data(Inflow, "flux", "The inflow")
        self.surroundings = [*values, *outsides, *rates]

        def density(datum: Datum, point: Point) -> Values:
            # Terms that match between species cancel only if all are taken at the same points.
            is_matched = (self.has_surface or datum.formula.holds_state) and any(datum is other for other in outsides)
            return datum(point, not is_matched, non_negative=True)

        self.outside = reader([*values, *outsides], density)
        self.transfer = reader(rates, lambda datum, point: places.areas * datum(point, non_negative=True))
        self.inflow = reader(self.inflows, lambda datum, point: places.areas * datum(point))

    @property
    def is_needed(self) -> Array:
        """The pieces with a flux or a surface value to find."""
        return self.is_open | self.is_solved
