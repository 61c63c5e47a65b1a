"""Potentials, by the differences that drive fluxes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..support.arrays import Array
from ..support.duals import Values, value_of, where
from .flux import LinearFlux
from .formulas import Formula, cached
from .places import Place, Places
from .point import Point
from .variables import Slope

_ZERO = np.zeros(())


class Potential:
    """Values at the centroids, and at the faces for pointwise face values. Else it is linear along edges."""

    def __init__(self, places: Places, flux: LinearFlux, cells: Values, faces: Values | None = None) -> None:
        self._places, self._flux, self.cells, self._faces = places, flux, cells, faces

    @cached_property
    def jumps(self) -> Values:
        return self._flux.jumps(self.cells)

    @cached_property
    def sags(self) -> Values:
        return _ZERO if self._faces is None else self._faces - self._places.on_faces(self.cells)

    @cached_property
    def rises(self) -> Values:
        """From the centroids to the feet."""
        return self._places.rise_to_feet(self.cells)


# Potentials that a species feels, each with a factor.
Felt = Sequence[tuple[float, Potential]]


def sum_of(terms: Sequence[tuple[float, Values]]) -> Values:
    scaled = [values if weight == 1 else float(weight) * values for weight, values in terms]
    return sum(scaled[1:], scaled[0]) if scaled else _ZERO


class OwnPotential:
    """A species' ``potential``, with its share of a joint energy."""

    def __init__(self, formula: Formula, flux: LinearFlux, is_pointwise: bool) -> None:
        self.formula, self._flux, self._is_pointwise = formula, flux, is_pointwise
        # Cell data has no value of its own at the boundary, and is extrapolated instead.
        self.is_extrapolated = any(not field.degree for field in formula.program.fields.values()) or any(
            isinstance(variable, Slope) and variable.field is None for variable in formula.variables.values()
        )
        self.inside = cached(formula.mesh.comm, [formula], self._inside)
        self._rises = cached(formula.mesh.comm, [formula], self._rises_to_feet)

    def _inside(self, point: Point) -> Potential:
        places = [Place.CELLS, Place.FACES][: 1 + self._is_pointwise]
        return Potential(point.places, self._flux, *(self.formula.checked(self.formula.at(point, p)) for p in places))

    def rises(self, point: Point, inside: Potential, is_needed: Array) -> Values:
        return inside.rises if self.is_extrapolated else self._rises(point, inside, is_needed)

    def _rises_to_feet(self, point: Point, inside: Potential, is_needed: Array) -> Values:
        behind, formula = point.places.behind(inside.cells), self.formula
        at_centres = formula.checked(where(is_needed, formula.at(point, Place.CENTRES), behind))
        # Near a corner a foot may lie beyond the boundary, where the potential need not make sense.
        at_feet = formula.at(point, Place.FEET)
        return where(is_needed & np.isfinite(value_of(at_feet)), at_feet, at_centres) - behind
