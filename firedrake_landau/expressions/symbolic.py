"""Checking and taking apart users' UFL expressions."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import finat.ufl
import firedrake
import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..errors import InputError

# What users give: a number or UFL. Descriptions store it as UFL.
Coefficient: TypeAlias = Expr | float


def is_parameter(node: Any) -> bool:
    """Whether this is a ``Constant`` or a ``Function`` in the Real space."""
    if isinstance(node, firedrake.Function):
        return node.ufl_element().family() == "Real"
    return isinstance(node, firedrake.Constant)


def is_uniform(expression: Expr) -> bool:
    """Whether it holds only numbers and parameters."""
    plain = classes.ConstantValue | classes.MultiIndex | classes.Label
    return all(is_parameter(node) or isinstance(node, plain) for node in traverse_unique_terminals(expression))


def block_of(space: Any, component: int) -> tuple[int, int]:
    """Which part of a mixed space holds this component, and as which of its own."""
    starts = np.cumsum([0, *(part.value_size for part in space)])
    block = int(np.searchsorted(starts, component, "right")) - 1
    return block, int(component - starts[block])


def as_expression(value: Any, name: str, shape: tuple[int, ...] | None = ()) -> Any:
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
    if shape is not None and (expression.ufl_shape != shape or expression.ufl_free_indices):
        wanted = f"have shape {shape}" if shape else "be a scalar"
        raise InputError(f"{name} must {wanted}, but it has shape {expression.ufl_shape}.")
    return expression


class _Symbol(ufl.Coefficient):
    def evaluate(self, *_: Any, **__: Any) -> Any:
        # UFL's own method recurses without end when asked for a number.
        raise TypeError("the argument is a symbol, and has no value")


def symbol(shape: tuple[int, ...] = ()) -> Any:
    """A UFL placeholder for a function's argument. Unlike a ``Constant``, ``math.exp`` cannot evaluate it."""
    cell = ufl.interval
    domain = ufl.Mesh(finat.ufl.VectorElement("Lagrange", cell, 1))
    element = finat.ufl.FiniteElement("Lagrange", cell, 1)
    return _Symbol(ufl.FunctionSpace(domain, finat.ufl.VectorElement(element, dim=shape[0]) if shape else element))


def traced(function: Callable[[], Any], name: str) -> Any:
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


def terminals_of(*expressions: Any) -> list[Any]:
    """The ``Constant``s and ``Function``s in the expressions."""
    found = (terminal for expression in expressions for terminal in traverse_unique_terminals(expression))
    return list(dict.fromkeys(t for t in found if isinstance(t, firedrake.Function | firedrake.Constant)))


def factored(expression: Any, varies: Callable[[Any], bool]) -> tuple[Any, Any]:
    """Write a scalar as the product of a factor in which no terminal varies, and the rest."""
    one, operands = classes.FloatValue(1.0), expression.ufl_operands
    if not any(map(varies, traverse_unique_terminals(expression))):
        return expression, one
    if isinstance(expression, classes.Product | classes.Division) and not expression.ufl_free_indices:
        left, right = (factored(operand, varies) for operand in operands)
        return type(expression)(left[0], right[0]), type(expression)(left[1], right[1])
    if isinstance(expression, classes.Conditional | classes.Sum):
        parts = [(o, o) if isinstance(o, classes.Zero) else factored(o, varies) for o in operands[-2:]]
        factors = [factor for factor, rest in parts if not isinstance(rest, classes.Zero)]
        # A condition may be what keeps its branch's factor finite.
        is_guarded = len(operands) == 3 and set(terminals_of(operands[0])) & set(terminals_of(*factors))
        if factors and factors[0] == factors[-1] and not is_guarded:
            return factors[0], type(expression)(*operands[:-2], *(rest for _, rest in parts))
    return one, expression


def rewritten(expression: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """The expression with each outermost part replaced for which the rule gives something."""
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if id(node) not in done:
            result = rule(node)
            if result is None:
                operands = [visit(operand) for operand in node.ufl_operands]
                is_same = all(new is old for new, old in zip(operands, node.ufl_operands))
                result = node if is_same else node._ufl_expr_reconstruct_(*operands)
            done[id(node)] = result
        return done[id(node)]

    return visit(expression)


def differentiated_cell_data(expression: Expr) -> set[Expr]:
    """The functions under a spatial derivative that are constant in each cell, in whole or in part."""
    derivatives = (node for node in unique_pre_traversal(expression) if isinstance(node, classes.CompoundDerivative))
    functions = (f for f in terminals_of(*derivatives) if not is_parameter(f))
    return {f for f in functions if any(part.is_cellwise_constant() for part in f.subfunctions)}


def separated(
    expression: Expr, varies: Callable[[Expr], bool], is_live: Callable[[Expr], bool]
) -> list[tuple[Expr, Expr]]:
    """As ``factored``, but into a sum of such products, where that takes live terminals out of the varying parts."""
    factor, rest = factored(expression, varies)
    if not any(map(is_live, traverse_unique_terminals(rest))) or rest.ufl_free_indices:
        return [(factor, rest)]
    terms = []
    if isinstance(rest, classes.Sum | classes.Product | classes.Division):
        left, right = (separated(operand, varies, is_live) for operand in rest.ufl_operands)
        if isinstance(rest, classes.Sum):
            terms = left + right
        elif isinstance(rest, classes.Product) or len(right) == 1:
            terms = [(type(rest)(a, c), type(rest)(b, d)) for a, b in left for c, d in right]
    return [(factor * own, shape) for own, shape in terms] if 0 < len(terms) <= 16 else [(factor, rest)]
