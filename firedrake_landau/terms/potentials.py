"""Potentials that are formulas: V, with the energy ∫ V ρ; and ∂H/∂ρ_i for a joint energy ∫ H(ρ_1, ρ_2, …)."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..discrete import Density, Formula, Place, Potential, State, Symbols, Term, cached
from ..errors import InputError
from ..expressions.symbolic import Coefficient, traced
from ..support import Array, Values, value_of, where
from ..support.internals import nodes_of
from .internal_energy import VACUUM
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

    def __init__(self, density: Density, potential: Expr, name: str, symbols: Symbols) -> None:
        formula = symbols.formula(potential, name)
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


class _JointShare(PotentialTerm):
    """∂H/∂ρ for one density, which is the ``argument`` in H. Each counts an equal share of H."""

    def __init__(self, density: Density, energy: Expr, argument: Expr, symbols: Symbols) -> None:
        super().__init__(density, ufl.diff(energy, argument), "The derivative of joint_energy", symbols)
        count = sum(other.mesh is density.mesh for other in symbols.densities)
        self._share = symbols.formula(energy / count, "joint_energy")
        self.has_free_energy = len(self._share.densities) == len(self._share.variables)

    def energies(self, state: State) -> Iterable[tuple[Density, Array]]:
        yield self.driven[0], self._share.at(state, Place.CELLS)


def joint_energy_terms(function: Callable[..., Coefficient], symbols: Symbols) -> Iterator[Term]:
    arguments = [ufl.variable(density.function + VACUUM) for density in symbols.densities]
    energy: Expr = traced(lambda: function(*arguments), "joint_energy")
    nodes = set(nodes_of(energy))
    meshes = {density.mesh for density, argument in zip(symbols.densities, arguments) if argument in nodes}
    if len(meshes) > 1 or None in meshes:
        raise InputError("A joint_energy can join only densities on one mesh.")
    mesh = meshes.pop() if meshes else symbols.mesh
    for density, argument in zip(symbols.densities, arguments):
        if density.mesh is mesh:
            yield _JointShare(density, energy, argument, symbols.on(mesh))
