"""Rewriting users' expressions so that they no longer hold the user's clock, densities or fields.

A step then reads only private copies, and the user's own are written once, when it is accepted.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import firedrake
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr

from ..errors import InputError
from ..expressions import Program, is_parameter, terminals_of
from ..expressions.program import Input
from ..expressions.symbolic import differentiated_cell_data, rewritten
from ..geometry import Graph
from ..interaction.convolution import Convolution
from ..support import internals
from .formulas import Formula
from .variables import CellData, Convolved, Density, FieldValue, Nodal, Slope, Switching, Variable


class _Source(NamedTuple):
    """What a symbol stands for."""

    variable: Variable
    original: Expr | None = None  # for data, which stays as it was where it is not differentiated


class Symbols:
    """``clock`` replaces the user's t. Sources and inflows may see another time, ``supply_clock``."""

    def __init__(
        self,
        mesh: internals.Mesh,
        graph: Graph,
        densities: Sequence[firedrake.Function],
        fields: Sequence[firedrake.Function],
        t: Expr | None,
    ) -> None:
        self.mesh, self.graph, self.field_functions, self._t = mesh, graph, fields, t
        self.clock, self.supply_clock = firedrake.Constant(0.0), firedrake.Constant(0.0)
        self.densities = [Density(species) for species in range(len(densities))]
        values = [FieldValue(index, function, ()) for index, function in enumerate(fields)]
        self._state = dict(zip(map(internals.storage_of, [*densities, *fields]), [*self.densities, *values]))
        self._shared: dict[Hashable, Variable] = {}
        self.convolutions: dict[Convolution, Convolution] = {}
        self.terminals: list[Expr] = []  # all the data that the model follows
        self.has_switches = False  # whether some condition holds the state
        self.timed: list[Expr] = []  # the expressions that hold a clock
        self._given: dict[int, tuple[Expr, str, bool]] = {}
        self.held_fields: set[int] = set()

    def formula(
        self, expression: Expr, name: str, on_boundary: bool = False, is_supply: bool = False, for_form: bool = False
    ) -> Formula:
        """In a formula for a form, fields keep their own spaces. Every other variable becomes DG0."""
        rewriter = _Rewriter(self, name, on_boundary, self.supply_clock if is_supply else self.clock, for_form)
        formula = Formula(rewriter(ufl.as_ufl(expression)), rewriter.variables, self.mesh, name, on_boundary)
        self._given[id(expression)] = expression, name, on_boundary
        self._follow(formula.expression, formula.terminals)
        self.held_fields |= {variable.field for variable in formula.variables.values() if variable.field is not None}
        return formula

    def pointwise_formulas(self) -> list[Formula]:
        """All coefficients so far, in the form that can be evaluated at points."""
        given = [item for item in self._given.values() if not item[0].ufl_shape or item[1] == "drift"]
        return [self.formula(*item) for item in given]

    def with_clock(self, expression: Expr) -> Expr:
        """For an expression that may hold only parameters."""
        expression = rewritten(expression, lambda node: self.clock if self.is_time(node) else None)
        self._follow(expression, terminals_of(expression))
        return expression

    def numbers(self, expressions: Sequence[Expr]) -> Program:
        return Program(self.with_clock(ufl.as_vector(list(expressions))))

    def _follow(self, expression: Expr, terminals: Sequence[Expr]) -> None:
        self.terminals += terminals
        if any(map(self.is_clock, terminals)) and not any(expression is known for known in self.timed):
            self.timed.append(expression)

    def is_clock(self, node: Expr) -> bool:
        return node is self.clock or node is self.supply_clock

    def is_time(self, node: Expr) -> bool:
        return self._t is not None and is_parameter(node) and node.dat is self._t.dat

    def convolution(self, given: Convolution) -> Convolution:
        if given not in self.convolutions:
            given.require_mesh(self.mesh)
            # The strength is a separate factor, so only a shape that holds t needs an operator of its own.
            times = {node: self.clock for node in terminals_of(given.expressions[1]) if self.is_time(node)}
            own = given.replaced(times) if times else given
            self.convolutions[given] = own.around_axis(self.graph) if self.graph.symmetry else own
            profile = self.convolutions[given].expressions[1]
            self._follow(profile, terminals_of(profile))
        return self.convolutions[given]

    def state_in(self, source: Input) -> Variable | None:
        return self._state.get(internals.storage_of(*source))

    def shared(self, key: Hashable, variable: Variable) -> Variable:
        """The first variable that was given this key, so that all formulas use one evaluation."""
        return self._shared.setdefault(key, variable)


class _Rewriter:
    """Variables first become smooth symbols, so that UFL applies the chain rule to them, and then stand-ins."""

    def __init__(self, symbols: Symbols, name: str, on_boundary: bool, clock: Expr, for_form: bool) -> None:
        self._symbols, self._name, self._on_boundary = symbols, name, on_boundary
        self._clock, self._for_form, self._mesh = clock, for_form, symbols.mesh
        self._sources: dict[Expr, _Source] = {}
        self._stand_ins: dict[Variable, Expr] = {}

    @property
    def variables(self) -> dict[Expr, Variable]:
        return {stand_in: variable for variable, stand_in in self._stand_ins.items()}

    def __call__(self, expression: Expr) -> Expr:
        self._differentiated = differentiated_cell_data(expression)
        expression = rewritten(expression, self._as_symbols)
        if not self._sources:
            return expression
        return rewritten(apply_derivatives(apply_algebra_lowering(expression)), self._as_stand_ins)

    def _symbol(self, source: _Source) -> Expr:
        symbol = ufl.Coefficient(firedrake.FunctionSpace(self._mesh, "CG", 1).ufl_function_space())
        self._sources[symbol] = source
        return symbol

    def _as_symbols(self, node: Expr) -> Expr | None:
        if is_parameter(node):
            return self._clock if self._symbols.is_time(node) else node
        if isinstance(node, classes.BaseFormOperator):
            return self._operator(node)
        if not isinstance(node, firedrake.Function):
            return None
        parts = [self._component(node, component) for component in np.ndindex(node.ufl_shape)]
        if not any(part in self._sources for part in parts):
            return node
        return _tensor(parts, node.ufl_shape)

    def _component(self, function: firedrake.Function, component: tuple[int, ...]) -> Expr:
        source = Input(function, component).within_its_space()
        original = source.node[source.component] if source.component else source.node
        if is_parameter(source.node):
            return original
        if (variable := self._symbols.state_in(source)) is not None:
            return self._symbol(_Source(variable))
        if function in self._differentiated and source.node.is_cellwise_constant():
            data = CellData(Formula(original, {}, self._mesh, self._name, False))
            return self._symbol(_Source(self._symbols.shared(internals.storage_of(*source), data), original))
        return original

    def _operator(self, node: Expr) -> Expr:
        symbols, data = self._symbols, getattr(node, "operator_data", None)
        given = getattr(getattr(data, "map", None), "convolution", None)
        if given is None:
            if any(symbols.formula(operand, self._name).holds_state for operand in node.ufl_operands):
                raise InputError(
                    f"{self._name} holds a density or a field inside {type(node).__name__}, which cannot be solved "
                    "for. Use the function itself, convolve(), or a Field."
                )
            return None
        operand = node.ufl_operands[0][0]
        convolved = Convolved(symbols.convolution(given), symbols.formula(operand, self._name), symbols.graph)
        # In a mixed space only one component is ever used.
        symbol = self._symbol(_Source(symbols.shared((given, operand), convolved)))
        return _tensor([symbol] * int(np.prod(node.ufl_shape)), node.ufl_shape)

    def _as_stand_ins(self, node: Expr) -> Expr | None:
        if isinstance(node, classes.Condition) and not self._for_form:
            return rewritten(node, self._as_switching)
        return self._as_stand_in(node)

    def _as_switching(self, node: Expr) -> Expr | None:
        result = self._as_stand_in(node)
        return None if result is None else rewritten(result, self._switching_stand_in)

    def _switching_stand_in(self, node: Expr) -> Expr | None:
        if (
            not isinstance(node, firedrake.Function)
            or not (variable := self.variables.get(node))
            or not variable.holds_state
        ):
            return None
        self._symbols.has_switches = True
        return self._stand_in(self._symbols.shared(("switching", variable), Switching(variable)))

    def _as_stand_in(self, node: Expr) -> Expr | None:
        symbol, order = node, 0
        while isinstance(symbol, classes.Grad):
            symbol, order = symbol.ufl_operands[0], order + 1
        if symbol not in self._sources:
            return None
        variable, original = self._sources[symbol]
        if original is not None and not order:
            return original
        if variable.field is not None and self._for_form:
            result = self._stand_in(self._symbols.shared(("nodal", variable.field), Nodal(variable.field)))
            for _ in range(order):
                result = ufl.grad(result)
            return result
        parts = [self._stand_in(self._derivative(variable, axes)) for axes in np.ndindex(node.ufl_shape)]
        return _tensor(parts, node.ufl_shape)

    def _derivative(self, variable: Variable, axes: tuple[int, ...]) -> Variable:
        symbols, field = self._symbols, variable.field
        if not axes:
            return variable
        if field is None:
            if len(axes) > 1 or self._on_boundary:
                what = "second derivative" if len(axes) > 1 else "gradient on the boundary"
                raise InputError(
                    f"{self._name} needs the {what} of a density or other cell data, which cell averages do not "
                    "give. For a drift along a gradient, give the function itself as potential=; or use a Field."
                )
            return symbols.shared((variable, axes), Slope(variable, axes[0]))

        def own(along: tuple[int, ...]) -> Variable:
            return symbols.shared((field, along), FieldValue(field, symbols.field_functions[field], along))

        if len(axes) > 1:
            return own(axes)
        parts = [own((axis,)) for axis in range(self._mesh.geometric_dimension)]
        return symbols.shared((variable, axes), Slope(variable, axes[0], parts))

    def _stand_in(self, variable: Variable) -> Expr:
        if variable not in self._stand_ins:
            space = firedrake.FunctionSpace(self._mesh, "DG", 0)
            if isinstance(variable, Nodal):
                space = self._symbols.field_functions[variable.field].function_space().collapse()
            self._stand_ins[variable] = firedrake.Function(space)
        return self._stand_ins[variable]


def _tensor(parts: Sequence[Expr], shape: tuple[int, ...]) -> Expr:
    if not shape:
        return parts[0]
    size = len(parts) // shape[0]
    return ufl.as_tensor([_tensor(parts[start : start + size], shape[1:]) for start in range(0, len(parts), size)])
