"""A field's equation in finite elements: ∫ ε ∇φ·∇v + κ φ v dx = ∫ (charge + f) v dx + ∫ flux v ds for all v.

Integrals that do not depend on the unknowns are assembled once, and again when their data changes.
A cell's potential is the average of φ over it. That is the transpose of the way its
charge enters the equation, so the coupling is symmetric and has a free energy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import firedrake
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from ufl.classes import Zero
from ufl.core.expr import Expr

from ..discrete import Formula, Place, State, Symbols, Unknown
from ..errors import DomainError, InputError
from ..expressions import Live, Memo, Program, Sites, Watch, checked, is_parameter, sampled, terminals_of
from ..expressions.symbolic import is_interpolant
from ..geometry.revolution import shell
from ..geometry.tags import Ids
from ..model.fields import Field
from ..solvers import multiply
from ..support import Array, Dual, Values, followed, internals, value_of, where
from ..support.parallel import Numbering, require, total
from ..support.sparse import Gather, Spread, entries_of
from ..tape.controls import Controls
from .field_forms import Integrand, Load, NonlinearIntegral
from .field_operator import FieldOperator

_PERMITTIVITY = (
    "A Field's permittivity must be positive. For the electroneutral limit give it a tiny value, such as 1e-12."
)
_EXACTLY = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class _Stiffness(NamedTuple):
    matrix: PETSc.Mat | None
    floats: bool  # whether nothing fixes the field's mean


@dataclass(frozen=True, eq=False)
class _Data:
    lifting: Array  # the values that conditions fix, and zero elsewhere
    load: Array


@dataclass(frozen=True, eq=False)
class Background:
    """φ without any charge from the species, and its share of the energy."""

    nodes: Array
    energy: float


class FieldEquation:
    def __init__(self, unknown: Unknown, field: Field, symbols: Symbols) -> None:
        self.unknown, self.field, self._symbols = unknown, field, symbols
        self._mesh, self._graph = mesh, graph = symbols.mesh, symbols.places.graph
        self._space = space = field.function.function_space().collapse()
        self.numbering = Numbering(graph.comm, unknown.size)
        test, cell = firedrake.TestFunction(space), firedrake.TrialFunction(firedrake.FunctionSpace(mesh, "DG", 0))
        self._shell = shell(mesh, graph.symmetry)
        self._loads = internals.assemble(self._shell * cell * test * ufl.dx, mat_type="aij").petscmat
        self.nonlinear_integrals: list[NonlinearIntegral] = []
        self._linear_integrals: list[tuple[Expr, ufl.Measure]] = []  # the other terms of the residual, at ``_phi``
        self.is_anchored = False  # by a term that holds the field's own value
        self._sort_conditions()
        self._sort_operator()
        self._sort_loads()
        self._data_watch: Memo[Live[_Data]] = Memo()
        self._entries: Memo[Array] = Memo()
        self._operator: Memo[FieldOperator] = Memo()
        self._background: Memo[Background] = Memo()
        self._spread: Spread | None = None

    def _formula(self, expression: Expr, name: str, on_boundary: bool = False) -> Formula:
        return self._symbols.formula(expression, f"A Field's {name}", on_boundary, for_form=True)

    def _add_nonlinear(self, formula: Formula, integrand: Integrand, rows: Array, ids: Ids | None = None) -> None:
        self.nonlinear_integrals.append(NonlinearIntegral(formula, integrand, self._space, rows, ids))

    def _with_field(self, expression: Expr, name: str, on_boundary: bool = False) -> tuple[Formula, Expr, Expr]:
        """A formula that holds both the expression and the field, and these two."""
        formula = self._formula(ufl.as_vector([expression, self.field.function]), name, on_boundary)
        return formula, formula.expression[0], formula.expression[1]

    def _sort_conditions(self) -> None:
        """Cell data has no value at a node, so a boundary value that depends on it is imposed in the mean."""
        size, conditions = self.numbering.size, self.field.bcs
        values = [internals.value_of_condition(condition) for condition in conditions]
        are_solved = [bool(self._formula(value, "boundary value", True).variables) for value in values]
        self._given = [condition for condition, is_solved in zip(conditions, are_solved) if not is_solved]
        self._solved = [(c, value) for c, value, is_solved in zip(conditions, values, are_solved) if is_solved]
        self._is_fixed = internals.constrained_nodes(self._given, size)
        self._is_free = ~internals.constrained_nodes(conditions, size)
        for condition, value in self._solved:
            self._graph.boundary_faces(condition.sub_domain)
            formula, wanted, phi = self._with_field(value, "boundary value", True)
            rows = ~self._is_free & ~self._is_fixed
            self._add_nonlinear(formula, (phi - wanted).__mul__, rows, condition.sub_domain)

    def _sort_operator(self) -> None:
        integrands: dict[str, Callable[[Expr, Expr, Expr], Expr]] = {
            "permittivity": lambda factor, phi, test: self._shell * factor * ufl.inner(ufl.grad(phi), ufl.grad(test)),
            "screening": lambda factor, phi, test: self._shell * factor * phi * test,
        }
        trial, test = firedrake.TrialFunction(self._space), firedrake.TestFunction(self._space)
        self._fixed_factors: dict[str, Expr] = {}
        self._nonlinear_permittivity: Formula | None = None
        self._phi, forms = firedrake.Function(self._space), []
        for name, integrand in integrands.items():
            given = getattr(self.field, name)
            if not (formula := self._formula(given, name)).variables:
                self._fixed_factors[name] = formula.expression
                self._linear_integrals.append((integrand(formula.expression, self._phi, test), ufl.dx(self._mesh)))
                forms += [] if isinstance(given, Zero) else [integrand(formula.expression, trial, test) * ufl.dx]
                continue
            formula, factor, phi = self._with_field(given, name)
            self._add_nonlinear(formula, partial(integrand, factor, phi), self._is_free)
            self.is_anchored |= name == "screening"
            if name == "permittivity":
                self._nonlinear_permittivity = self._symbols.formula(given, "A Field's permittivity")
        self._assemble = internals.assembler_of(sum(forms[1:], forms[0])) if forms else None
        self.stiffness = Live(Watch(self._graph.comm, *self._fixed_factors.values()), self._stiffness)

    def _sort_loads(self) -> None:
        self._load_data, self._load_assemblers = [], []
        for ids, value in [(None, self.field.source), *self.field.fluxes.items()]:
            if ids is not None:
                is_inside = (self._graph.boundary_faces(ids) & self._graph.boundary.is_inside).any()
                require(self._graph.comm, not is_inside, "A Field's fluxes cannot be given on interior facets.")
            if any(map(is_interpolant, internals.nodes_of(value))):
                raise InputError("A Field's source or flux holds a symbolic interpolate(...). Make that a Function.")
            formula = self._formula(value, "source" if ids is None else "flux", ids is not None)
            if formula.variables:
                self._add_nonlinear(formula, (-self._shell * formula.expression).__mul__, self._is_free, ids)
                read = (formula.variables.get(source.node) for source in Program(formula.expression).inputs)
                self.is_anchored |= any(variable and variable.unknown is self.unknown for variable in read)
            elif not isinstance(formula.expression, Zero):
                self._load_assemblers.append(load := Load(formula, self._space, ids))
                self._linear_integrals.append((-load.integrand, load.measure))
                self._load_data.append(formula.expression)

    def _stiffness(self) -> _Stiffness:
        graph = self._graph
        values = {
            name: sampled(factor, self._mesh, Sites.centroids(graph), name, non_negative=name == "screening")()
            for name, factor in self._fixed_factors.items()
        }
        require(graph.comm, np.all(values.get("permittivity", 1.0) > 0), _PERMITTIVITY)
        touches_condition = multiply(self._loads, ~self._is_free, transposed=True) != 0
        is_anchored = self.is_anchored or (graph.parts.sums(values.get("screening", 0) + touches_condition) > 0).all()
        if not is_anchored and graph.parts.count > 1:
            raise InputError("On a mesh in several parts, a Field needs screening or a DirichletBC in each.")
        return _Stiffness(self._assemble().petscmat if self._assemble else None, not is_anchored)

    def boundary_values(self) -> list[Expr]:
        return [internals.value_of_condition(condition) for condition in self._given]

    def data(self) -> _Data:
        # A DirichletBC can be given a new expression, which then needs a new watch.
        if any(internals.value_of_condition(condition) is not value for condition, value in self._solved):
            raise InputError("A Field's DirichletBC that held a density or a field was replaced. Make a new Stepper.")
        return self._data_watch(self._watch_data, *self.boundary_values())()

    def _watch_data(self, *values: Expr) -> Live[_Data]:
        formulas = [self._formula(value, "boundary value", True) for value in values]
        if any(formula.variables for formula in formulas):
            raise InputError("A Field's DirichletBC now holds a density or a field. Make a new Stepper.")
        expressions = [formula.expression for formula in formulas]
        masks = [internals.constrained_nodes([condition], self.numbering.size) for condition in self._given]
        self._liftings = list(zip(masks, expressions))
        with stop_annotating():
            interpolants = [internals.interpolant_of(expression, self._space, self.one) for expression in expressions]

        def compute() -> _Data:
            lifting = np.zeros(self.numbering.size)
            for mask, interpolant in zip(masks, interpolants):
                lifting[mask] = interpolant()[mask]
            load = sum((assemble() for assemble in self._load_assemblers), np.zeros(len(lifting)))
            checked(self._graph.comm, load + lifting, "A Field's source or boundary data")
            return _Data(lifting, load)

        return Live(Watch(self._graph.comm, *expressions, *self._load_data), compute)

    def residual(self, state: State, charge: Values) -> Values:
        nodes, data, stiffness = state[self.unknown], followed(self.data), self.stiffness()
        if formula := self._nonlinear_permittivity:
            require(self._graph.comm, (value_of(formula.at(state, Place.CELLS)) > 0).all(), _PERMITTIVITY, DomainError)
        lifting, load = (
            self._with_controls(state, state.controls, data) if state.controls else (data.lifting, data.load)
        )
        result = where(self._is_fixed, nodes - lifting, -load * self._is_free) - self._charging(charge)
        if stiffness.matrix is not None:
            if self._spread is None:
                self._spread = Spread(self.numbering, *entries_of(stiffness.matrix)[:2], self._is_free)
            weights = self._entries(lambda known: entries_of(known.matrix)[2], stiffness)
            result = result + self._spread(weights, where(self._is_fixed, lifting, nodes))
        return sum((integral(state) for integral in self.nonlinear_integrals), result)

    def _with_controls(self, state: State, controls: Controls, data: _Data) -> tuple[Values, Values]:
        """The lifting and the load, which takes the derivatives of all linear integrals at this φ."""
        nodes, lifting, load = state[self.unknown], data.lifting, data.load
        self._phi.dat.data_wo[:] = value_of(nodes)
        key = self, isinstance(nodes, Dual)  # A step may have both a lagged φ and a new one.
        for mask, expression in self._liftings:
            lifting = where(
                mask, controls.interpolant((key, expression), data.lifting, expression, self._space), lifting
            )
        for index, (integrand, measure) in enumerate(self._linear_integrals):
            load = load - controls.change_of((key, index), integrand, measure, self.numbering.size)
        return lifting, load

    def correction(self, residual: Array) -> Array:
        """The change of a linear field that cancels a change of its residual."""
        return -self.operator().solve(residual) - self._is_fixed * residual

    def without_derivative(self) -> list[tuple[Expr, str]]:
        rough = [data for load, data in zip(self._load_assemblers, self._load_data) if load.may_hide]
        name = "a Function in a Field's source or flux that also has a jump or a steep step"
        return [(node, name) for node in terminals_of(*rough) if not is_parameter(node)]

    @cached_property
    def _cell_entries(self) -> tuple[Array, Array, Array]:
        return entries_of(self._loads.transpose(PETSc.Mat()))

    @cached_property
    def _charging(self) -> Callable[[Values], Values]:
        cells, nodes, weights = self._cell_entries
        return partial(Spread(self.numbering, cells, nodes, self._is_free), weights)

    @cached_property
    def _averaging(self) -> Gather:
        cells, nodes, weights = self._cell_entries
        return Gather(self.numbering, self._graph.size, cells, nodes, weights / self._graph.volumes[cells])

    def averages(self, nodes: Values) -> Values:
        if isinstance(nodes, Dual):
            return self._averaging(nodes)
        return multiply(self._loads, nodes, transposed=True) / self._graph.volumes

    @cached_property
    def shares(self) -> Array:
        """The weights of the nodes in the field's mean."""
        return multiply(self._loads, np.full(self._graph.size, 1 / self._graph.volume))

    @cached_property
    def one(self) -> Array:
        """The coefficients of the function 1. They are all ones only if the basis sums to it."""
        if np.allclose(internals.tabulate(self._space, self._graph.cells.shape.quadrature(4)[0]).sum(axis=1), 1):
            return np.ones(self.numbering.size)
        with stop_annotating():
            return firedrake.project(firedrake.Constant(1), self._space, solver_parameters=_EXACTLY).dat.data_ro

    def operator(self) -> FieldOperator:
        """For a linear field."""
        return self._operator(self._new_operator, self.stiffness())

    def _new_operator(self, stiffness: _Stiffness) -> FieldOperator:
        null = self.one if stiffness.floats else None
        return FieldOperator(self.field, self._graph, self._loads, stiffness.matrix, self._is_fixed, null)

    def background(self) -> Background:
        return self._background(self._new_background, self.operator(), self.data())

    def _new_background(self, operator: FieldOperator, data: _Data) -> Background:
        matrix = self.stiffness().matrix
        nodes = data.lifting + operator.solve(data.load - multiply(matrix, data.lifting))
        return Background(nodes, float(total(self._graph.comm, nodes @ (data.load - multiply(matrix, nodes) / 2))))
