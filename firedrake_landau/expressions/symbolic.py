"""Checking and taking apart users' UFL expressions."""

import numbers
import operator
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import NoReturn, TypeAlias

import finat.ufl
import firedrake
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..errors import InputError
from ..geometry.tags import Ids
from ..support.internals import Mesh, nodes_of
from .walk import Walker

# What users give: a number or UFL. Descriptions store it as UFL.
Coefficient: TypeAlias = Expr | float
Predicate = Callable[[Expr], bool]
Factors = tuple[Expr, Expr]  # one that is uniform in space, and the rest

_ONE = classes.FloatValue(1.0)
_MAX_TERMS = 16  # Multiplying out can give exponentially many terms, and each is integrated separately.


def is_parameter(node: object) -> bool:
    """Whether this is a ``Constant`` or a ``Function`` in the Real space."""
    if isinstance(node, firedrake.Function):
        return node.ufl_element().family() == "Real"
    return isinstance(node, firedrake.Constant)


class Total(classes.Label):
    """It marks the UFL variable of an ``integral``, a ``flux_through`` or a ``hard_core``."""

    ids: Ids | None
    is_flux: bool
    refusal: str | None = None  # if a coefficient cannot hold it


def total_in(node: Expr) -> tuple[Expr, Total] | None:
    """The operand and the label, if the node is such a variable."""
    is_total = isinstance(node, classes.Variable) and isinstance(node.label(), Total)
    return (node.ufl_operands[0].ufl_operands[1], node.label()) if is_total else None


def is_uniform(expression: Expr) -> bool:
    """Whether it holds only numbers and parameters."""
    plain, nodes = classes.ConstantValue | classes.MultiIndex | classes.Label, nodes_of(expression)
    is_plain = all(node.ufl_operands or is_parameter(node) or isinstance(node, plain) for node in nodes)
    return is_plain and not any(map(total_in, nodes))


def varies_in_space(terminal: Expr) -> bool:
    return not (is_parameter(terminal) or isinstance(terminal, classes.ConstantValue | classes.MultiIndex))


def derivative(expression: Expr, by: Expr) -> Expr:
    """By a scalar ``Function`` or symbol. Terms that vanish are dropped."""
    return expand_derivatives(ufl.diff(ufl.as_ufl(expression), by))


def meshes_of(expression: Expr) -> list[Mesh]:
    """Those on which it varies."""

    def search(node: Expr, visit: Callable[[Expr], list[Mesh]]) -> list[Mesh]:
        if total_in(node) or is_parameter(node):
            return []
        own = [] if node.ufl_operands else [mesh for domain in extract_domains(node) for mesh in domain.meshes]
        return list(dict.fromkeys(chain(own, *map(visit, node.ufl_operands))))

    return Walker(search).visit(expression)


def block_of(space: firedrake.FunctionSpace, component: int) -> tuple[int, int]:
    """Which part of a mixed space holds this component, and its number there."""
    starts = np.cumsum([0, *(part.value_size for part in space)])
    block = int(np.searchsorted(starts, component, "right")) - 1
    return block, int(component - starts[block])


def is_interpolant(node: Expr) -> bool:
    return isinstance(node, ufl.Interpolate)


def _may_jump(node: Expr) -> bool:
    """Whether this node can differ between the two sides of a facet, even if its operands do not."""
    if isinstance(node, classes.FormArgument | classes.BaseFormOperator):
        return node.ufl_element() not in ufl.H1
    is_local = isinstance(node, classes.GeometricQuantity | classes.CompoundDerivative)
    return is_local and not isinstance(node, classes.SpatialCoordinate)


def require_unrestricted(expression: Expr, name: str) -> None:
    if any(isinstance(node, classes.Restricted) for node in nodes_of(expression)):
        raise InputError(
            f"{name} holds a restriction, as in f('+'), avg or jump, of something discontinuous. Only a Membrane, a "
            "condition or a Reaction on interior facets has two sides."
        )


def as_expression(value: object, name: str, shape: tuple[int, ...] | None = ()) -> Expr:
    """The value as a UFL expression, checked to have the given shape."""
    try:
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, list | tuple):
            value = ufl.as_tensor(value)
        expression = ufl.as_ufl(float(value) if isinstance(value, numbers.Real) else value)
    except (ValueError, TypeError, AttributeError):
        expression = None
    if not isinstance(expression, classes.Expr) or isinstance(expression, classes.ComplexValue):
        raise InputError(f"{name} must be a real number or a UFL expression, not {type(value).__name__}.")
    if isinstance(expression, classes.Condition):
        raise InputError(f"{name} is a condition; use conditional(condition, 1, 0) for its value.")
    derivatives = (node for node in nodes_of(expression) if isinstance(node, classes.CompoundDerivative))
    # UFL would take that gradient for zero.
    if any(any(map(is_interpolant, nodes_of(node))) and differentiated_cell_data(node) for node in derivatives):
        raise InputError(f"{name} differentiates a symbolic interpolate(...) of cell data. Make that a Function first.")
    restrictions = (node for node in nodes_of(expression) if isinstance(node, classes.Restricted))
    if sides := [node for node in restrictions if not any(map(_may_jump, nodes_of(node)))]:
        expression = rewritten(expression, lambda node: node.ufl_operands[0] if node in sides else None)
    if shape is not None and (expression.ufl_shape != shape or expression.ufl_free_indices):
        wanted = f"have shape {shape}" if shape else "be a scalar"
        raise InputError(f"{name} must {wanted}, but it has shape {expression.ufl_shape}.")
    return expression


class _Symbol(ufl.Coefficient):
    def evaluate(self, *_: object, **__: object) -> NoReturn:
        # UFL's own method recurses without end when asked for a number.
        raise TypeError("the argument is a symbol, and has no value")


def symbol(shape: tuple[int, ...] = ()) -> Expr:
    """A UFL placeholder for a function's argument. Unlike a ``Constant``, ``math.exp`` cannot evaluate it."""
    cell = ufl.interval
    domain = ufl.Mesh(finat.ufl.VectorElement("Lagrange", cell, 1))
    element = finat.ufl.FiniteElement("Lagrange", cell, 1)
    return _Symbol(ufl.FunctionSpace(domain, finat.ufl.VectorElement(element, dim=shape[0]) if shape else element))


def traced(function: Callable[[], object], name: str) -> Expr:
    """The scalar expression that a user's function builds from symbols."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = function()
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} could not be evaluated symbolically ({type(error).__name__}: {error}). Write it with "
            "UFL's exp, sqrt, dot, conditional and so on, not with NumPy, math or Python's if."
        ) from error
    return as_expression(result, name)


def terminals_of(*expressions: Expr) -> list[Expr]:
    """The ``Constant``s and ``Function``s in the expressions."""
    return [node for node in nodes_of(*expressions) if isinstance(node, firedrake.Function | firedrake.Constant)]


def differentiated_cell_data(expression: Expr) -> set[Expr]:
    """The functions under a spatial derivative that are constant in each cell, in whole or in part."""
    derivatives = (node for node in nodes_of(expression) if isinstance(node, classes.CompoundDerivative))
    functions = (f for f in terminals_of(*derivatives) if not is_parameter(f))
    return {f for f in functions if any(part.is_cellwise_constant() for part in f.subfunctions)}


def _rebuilt(node: Expr, operands: Sequence[Expr]) -> Expr:
    """With these operands. If they are its present ones it is the very same node, which walkers remember."""
    is_same = all(map(operator.is_, operands, node.ufl_operands))
    return node if is_same else node._ufl_expr_reconstruct_(*operands)


def rewritten(expression: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """The expression with each outermost part replaced for which the rule gives something."""

    def rewrite(node: Expr, visit: Callable[[Expr], Expr]) -> Expr:
        result = rule(node)
        return _rebuilt(node, list(map(visit, node.ufl_operands))) if result is None else result

    return Walker(rewrite).visit(expression)


def with_constants(expression: Expr) -> Expr:
    """With a ``Constant`` for each number, so that compiled code serves for any values.

    Orders stay, and so do the exponents that a compiler turns into products and square roots.
    """

    def lift(node: Expr, visit: Callable[[Expr], Expr]) -> Expr:
        if isinstance(node, classes.RealValue):
            return firedrake.Constant(float(node))
        if isinstance(node, classes.BaseFormOperator):
            return node
        kept = 0 if isinstance(node, classes.BesselFunction) else None
        if isinstance(node, classes.Power) and isinstance(exponent := node.ufl_operands[1], classes.RealValue):
            kept = 1 if (2 * float(exponent)).is_integer() else None
        return _rebuilt(node, [part if i == kept else visit(part) for i, part in enumerate(node.ufl_operands)])

    return Walker(lift).visit(expression)


def _holds(is_wanted: Predicate) -> Predicate:
    """A test of whether an expression has such a terminal."""

    def search(node: Expr, visit: Predicate) -> bool:
        # Unlike any(), "in" adds no level to the recursion.
        return True in map(visit, node.ufl_operands) if node.ufl_operands else bool(is_wanted(node))

    return Walker(search).visit


def _factor(is_varying: Predicate, node: Expr, visit: Callable[[Expr], Factors]) -> Factors:
    """(a f)(b g) = (a b)(f g), and so for quotients; a f + a g = a (f + g), and so for a conditional's branches."""
    operands = node.ufl_operands
    if not is_varying(node):
        return node, _ONE
    if isinstance(node, classes.Product | classes.Division) and not node.ufl_free_indices:
        factors, rests = zip(*map(visit, operands))
        return type(node)(*factors), _rebuilt(node, rests)
    if isinstance(node, classes.Conditional | classes.Sum):
        condition, parts = operands[:-2], list(map(visit, operands[-2:]))
        parts = [(a, a) if isinstance(a, classes.Zero) else (a, f) for a, f in parts]  # Zero goes with any factor.
        factors = tuple(factor for factor, rest in parts if not isinstance(rest, classes.Zero))
        # A condition may be what keeps its branch's factor finite.
        is_guarded = condition and set(terminals_of(*condition)) & set(terminals_of(*factors))
        if factors and factors[0] == factors[-1] and not is_guarded:
            return factors[0], _rebuilt(node, [*condition, *(rest for _, rest in parts)])
    return _ONE, node


def factored(expression: Expr, varies: Predicate) -> Factors:
    """Write a scalar as the product of a factor in which no terminal varies, and the rest."""
    return Walker(partial(_factor, _holds(varies))).visit(expression)


def separated(expression: Expr, varies: Predicate, is_variable: Predicate) -> list[Factors]:
    """As ``factored``, but into a sum Σ aᵢ fᵢ, where that takes the ``is_variable`` terminals out of the fᵢ."""
    factoring, must_split = Walker(partial(_factor, _holds(varies))), _holds(is_variable)

    def separate(node: Expr, visit: Callable[[Expr], list[Factors]]) -> list[Factors]:
        factor, rest = factoring.visit(node)
        terms = []
        is_arithmetic = isinstance(rest, classes.Sum | classes.Product | classes.Division)
        if is_arithmetic and not rest.ufl_free_indices and must_split(rest):
            left, right = map(visit, rest.ufl_operands)
            if isinstance(rest, classes.Sum):
                terms = left + right
            elif isinstance(rest, classes.Product) or len(right) == 1:
                terms = [(type(rest)(a, b), type(rest)(f, g)) for a, f in left for b, g in right]
        return [(factor * a, f) for a, f in terms] if 0 < len(terms) <= _MAX_TERMS else [(factor, rest)]

    return Walker(separate).visit(expression)
