"""A potential that is a formula: V, with the energy ∫ V ρ."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import ufl

from ..discrete import Density, Formula, Place, Potential, State, Symbols, Term, cached
from ..support import Array, Values, value_of, where
from .singular import exponents_of


class _Evaluated(Potential):
    """The term's formula at one state. It has values of its own on the boundary, unless it holds cell data."""

    def __init__(self, term: "PotentialTerm", cells: Values, edges: Values | None = None) -> None:
        super().__init__(term.formula.places, cells, edges)
        self._term = term

    def differences_to_feet(self, state: State) -> Values:
        if not self._term.has_face_values:
            return super().differences_to_feet(state)
        behind, formula, faces = self.places.behind(self.cells), self._term.formula, self._term.linked_faces()
        if not (density := self._term.driven[0]).flux.is_degenerate:  # singular.py gives the flux there.
            faces = faces & ~(density.faces.is_fixed & (self._term.exponents(state) != 0))
        at_centres = formula.checked(where(faces, formula.at(state, Place.CENTRES), behind))
        # Near a corner a foot may lie beyond the boundary, where the potential need not make sense.
        at_feet = formula.at(state, Place.FEET)
        return where(faces & np.isfinite(value_of(at_feet)), at_feet, at_centres) - behind

    def derivatives_at_faces(self, state: State, directions: Array, fit: Callable[[Values], Values]) -> Values:
        if (gradient := self._term.gradient) is None:
            return fit(self.cells)
        with np.errstate(invalid="ignore"):
            exact = sum(part * column for part, column in zip(gradient.components(state, Place.CENTRES), directions.T))
        # A potential like √x has no derivative at the boundary, but still a difference.
        distances = self.places.graph.boundary.distances
        return where(np.isfinite(exact), exact, self.differences_to_feet(state) / distances)


class PotentialTerm(Term):
    is_gradient_flow = True

    def __init__(self, density: Density, formula: Formula, symbols: Symbols) -> None:
        self.driven, self.formula, self.formulas = [density], formula, [formula]
        self.has_free_energy = self.is_convex = not formula.depends_on_unknowns
        has_cell_data = not all(field.degree for field in formula.program.fields.values())
        self.has_face_values = not has_cell_data and all(each.has_face_values for each in formula.variables.values())
        self._where = [Place.CELLS, Place.EDGES] if symbols.is_pointwise else [Place.CELLS]
        self._values, self.exponents = cached([formula], self._evaluate), exponents_of(formula)

    def _evaluate(self, state: State) -> list[Values]:
        return [self.formula.checked(self.formula.at(state, place)) for place in self._where]

    def potential(self, state: State) -> Potential:
        return state.derived(self, lambda: _Evaluated(self, *self._values(state)))

    @cached_property
    def gradient(self) -> Formula | None:
        """∇V, if UFL can give it."""
        formula = self.formula
        is_known = self.has_face_values and not (formula.variables or formula.program.is_cellwise_constant)
        return formula.part(ufl.grad(formula.expression)) if is_known else None

    def linked_faces(self) -> Array:
        """Where its value is needed. Across interior faces it is interpolated instead."""
        return self.driven[0].faces.is_linked & ~self.driven[0].faces.is_crossed

    def face_values_read(self) -> Iterable[tuple[Density, Array]]:
        return [(density, self.linked_faces()) for density in self.formula.densities if self.has_face_values]

    def potentials(self, state: State) -> Iterable[tuple[Density, float, Potential]]:
        yield self.driven[0], 1.0, self.potential(state)

    def energies(self, state: State) -> Iterable[tuple[Density, Array]]:
        yield self.driven[0], state[self.driven[0]] * self.potential(state).cells

    def require_defined(self, state: State) -> None:
        self.potential(state)
