"""A model's terms as a map from the values of a form's operands to −dρ/dt.

Firedrake differentiates by the operands, and Irksome replaces them, so every ``Constant`` and ``Function`` in the model
must be one. Each becomes a variable of the terms, with a polynomial in each cell.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import firedrake
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape
from ufl.core.expr import Expr

from ..discrete import FaceData, Formula, Place, Places, State, Symbols, Unknown
from ..discrete.balance import balance_of
from ..discrete.variables import Gradient, OnSide, Variable, broken_space
from ..errors import InputError
from ..expressions import terminals_of
from ..expressions.program import Input
from ..expressions.symbolic import rewritten
from ..model.species import Model
from ..solvers import Layout
from ..solvers.jacobian import Derivatives, sparse_entries
from ..solvers.matrix import scaled
from ..support import Array, Values, anywhere, internals, require, value_of, where
from ..terms.build import system_of
from ..terms.conditions import ConditionTerm
from ..terms.drift import CorrectedDrift
from ..terms.potentials import PotentialTerm
from ..terms.singular import exponents_of
from ..terms.transport import Transport
from .cell_maps import CellMap

_FIXED_TENSOR = "Only a scalar factor of a tensor diffusivity may change, or have a derivative."


class Operand(Variable):
    """One component of a terminal, or its derivative along some axes."""

    depends_on_unknowns = False

    def __init__(self, source: Input, axes: tuple[int, ...], symbols: "Operands") -> None:
        super().__init__(symbols.places)
        self._source, self._symbols, self.is_uniform = source, symbols, source.within_its_space().is_parameter
        self.expression = source.expression.dx(*axes) if axes else source.expression
        # Values at quadrature points give a cell's average, but no polynomial.
        is_quadrature = source.space and "Quadrature" in repr(source.space.ufl_element())
        self.degree = 0 if self.is_uniform or is_quadrature else source.degree
        self.is_smooth, self.has_face_values = self.degree > 0, self.degree > 0 or self.is_uniform
        self.function = firedrake.Function(broken_space(symbols.mesh, self.degree))
        self.values, self.terminals = Unknown(len(self.function.dat.data_ro)), [self.function]
        # What is part of the same function as the density is surely solved for.
        self.is_solved_for = any(source.node is node for node in symbols.solved_for)
        self.jumps_with = next(iter(symbols.densities)) if self.is_solved_for else None
        self.as_data = None if self.is_solved_for or annotate_tape() else self.function
        symbols.operands.append(self)

    @cached_property
    def _by_cell(self) -> Array:
        return internals.cell_nodes(self.function.function_space())[: self.places.graph.size].ravel()

    def _at(self, state: State, place: Place) -> Values:
        values = state[self.values]
        if place in (Place.CELLS, Place.EDGES) or self.has_face_values or not self.is_solved_for:
            return self.places.sites(place).sampler(self.function.function_space())(values[self._by_cell])
        # A density must not turn negative on the way to the boundary.
        extrapolated = self.on_faces(state, place)
        return where((self.places.behind(value_of(values)) >= 0) & (extrapolated < 0), 0.0, extrapolated)

    def in_cells(self, state: State) -> Values:
        return self.at(state, Place.CELLS)

    def _new_derivative(self, axes: tuple[int, ...]) -> Variable:
        return Operand(self._source, axes, self._symbols) if self.is_smooth else super()._new_derivative(axes)


class Operands(Symbols):
    allows_negative, allows_totals = True, False

    def __init__(
        self,
        rho: Expr,
        places: dict[internals.Mesh | None, Places],
        unknowns: Sequence[Unknown],
        t: None,
        face_value: str,
    ) -> None:
        super().__init__(places, unknowns, t, face_value)
        self.solved_for, self.operands = terminals_of(rho), list[Operand]()

    def variable_for(self, source: Input, name: str, is_differentiated: bool) -> Variable:
        return self._shared.get(source) or self.shared(source, Operand(source, (), self))


class Terms(CellMap):
    """Its first operand is the density."""

    def __init__(self, model: Model, rho: Expr, mesh: internals.Mesh) -> None:
        stand_in = firedrake.Function(broken_space(mesh, 0))
        self.system = system = system_of(model, stand_in, kind=partial(Operands, rho))
        (self.density,), self.graph, (self._flux,) = system.densities, system.graph, system.terms_of(Transport)
        assert isinstance(system.symbols, Operands)
        used = set(system.symbols.terminals)
        self._operands = [operand for operand in system.symbols.operands if operand.function in used]
        # A tensor is built into the graph. Its Functions are operands only so that the adjoint is refused.
        in_tensor = [f for f in self._flux.in_tensor if isinstance(f, firedrake.Function)]
        fixed = [f[i] if i else f for f in in_tensor for i in np.ndindex(f.ufl_shape)]
        self.operands = [rho, *(operand.expression for operand in self._operands), *fixed]
        self.degrees = [0, *(operand.degree for operand in self._operands), *[0] * len(fixed)]
        self._fixed_values: Array | None = None
        self._unknowns = [self.density, *(operand.values for operand in self._operands)]
        self._layouts = [Layout(mesh.comm, [unknown.size]) for unknown in self._unknowns]
        self._derivatives = [Derivatives(self._layouts[0]) for _ in self._unknowns]
        velocity = self._flux.velocity
        self._without_derivative = velocity.formula.terminals if isinstance(velocity, CorrectedDrift) else []

    @property
    def has_integrals(self) -> bool:
        """Whether integrals.py has all its terms."""
        has_terms = all(isinstance(term, Transport | PotentialTerm | ConditionTerm) for term in self.system.terms)
        formulas = (formula for term in self.system.terms for formula in term.formulas)
        has_gradients = any(
            isinstance(v, Gradient | OnSide) for formula in formulas for v in formula.variables.values()
        )
        is_plain = self._flux.velocity is None and self.density.faces.uncut_edges is None
        return has_terms and is_plain and not has_gradients

    def matches_integrals(self, is_linear: bool) -> bool:
        """Whether those give the same values on an orthogonal mesh. They neither extrapolate nor average over facets.

        Only integrals can be split by ``lhs`` and ``rhs``, so a linear form makes do with their boundary data.
        """
        has_laws = anywhere(self.graph.comm, self.density.faces.has_law.any())
        if has_laws and not all(term.has_face_values for term in self.system.terms_of(PotentialTerm)):
            return False
        potential = Formula(self._flux.model.potential, {}, self.density.places, "potential", False)
        if has_laws and anywhere(self.graph.comm, exponents_of(potential)(State({}))[self.density.faces.has_law].any()):
            return False
        formulas = [(formula, term.faces) for term in self.system.terms_of(ConditionTerm) for formula in term.formulas]
        operands = (variable for formula, _ in formulas for variable in formula.variables.values())
        is_extrapolated = any(isinstance(o, Operand) and o.is_solved_for and not o.has_face_values for o in operands)
        return is_linear or not (is_extrapolated or any(FaceData(*each).is_averaged() for each in formulas))

    def right_hand_sides(self) -> list[Expr]:
        """The data that multiplies no density, in the user's own operands."""
        formulas = [formula for term in self.system.terms for formula in term.right_hand_sides]
        given = {node: getattr(each, "expression", None) for f in formulas for node, each in f.variables.items()}
        return [rewritten(formula.expression, given.get) for formula in formulas]

    def _change(self, values: Sequence[Values]) -> Values:
        """|K| dρ/dt."""
        if fixed := values[len(self._unknowns) :]:
            self._fixed_values = np.array(fixed) if self._fixed_values is None else self._fixed_values
            require(self.graph.comm, np.allclose(fixed, self._fixed_values, rtol=1e-12, atol=0), _FIXED_TENSOR)
        for operand, given in zip(self._operands, values[1:]):
            operand.function.dat.data_wo[:] = value_of(given)
        return balance_of(self.system, self.density, State(dict(zip(self._unknowns, values)))).change

    def value(self, values: Sequence[Array]) -> Array:
        return -self._change(values) / self.graph.volumes

    def matrix(self, values: Sequence[Array], index: int) -> PETSc.Mat | None:
        if index >= len(self._unknowns):
            raise InputError(_FIXED_TENSOR)
        if index and any(self._operands[index - 1].function is node for node in self._without_derivative):
            raise InputError(
                "This form has no derivative by its drift, whose divergence is corrected. Make the drift part of the "
                "same mixed function as the density, or make the form while the adjoint is annotating."
            )
        layout, derivatives = self._layouts[index], self._derivatives[index]
        change = self._change([*values[:index], *layout.unknowns(values[index]), *values[index + 1 :]])
        derivatives.assemble(sparse_entries([change]))
        return scaled(derivatives.matrices[layout].mat, -1 / self.graph.volumes) if derivatives.matrices else None
