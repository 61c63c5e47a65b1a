"""The quadratic terms of an energy that may be concave."""

import math
import operator
from collections.abc import Callable

import ufl
from ufl import classes
from ufl.core.expr import Expr

from .symbolic import Predicate
from .walk import Walker

_PRODUCTS = classes.Product | classes.Dot | classes.Inner | classes.Outer
_LINEAR = (
    *(classes.Sum, classes.Variable, classes.Conditional, classes.Conj, classes.CompoundDerivative),
    *(classes.Indexed, classes.IndexSum, classes.ListTensor, classes.ComponentTensor, classes.ExternalOperator),
)


def concave_part(energy: Expr, is_argument: Predicate) -> Expr:
    """Its terms of degree two in the arguments, but for squares with a positive factor."""

    def degree_of(node: Expr, visit: Callable[[Expr], float]) -> float:
        degrees = list(map(visit, node.ufl_operands))
        if not any(degrees):
            return float(is_argument(node))
        if isinstance(node, _PRODUCTS):
            return sum(degrees)
        if isinstance(node, classes.Power) and node.ufl_operands[1] == 2:
            return 2 * degrees[0]
        is_linear = isinstance(node, _LINEAR) or (isinstance(node, classes.Division) and not degrees[1])
        return max(degrees) if is_linear else math.inf

    def terms_of(node: Expr, visit: Callable[[Expr], list[tuple[Expr, Expr]]]) -> list[tuple[Expr, Expr]]:
        """Pairs of a factor that is data, and the rest. Only degrees up to two are kept."""
        operands = node.ufl_operands
        if not degree(node):
            return [(node, ufl.as_ufl(1))]
        if isinstance(node, classes.Sum):
            return visit(operands[0]) + visit(operands[1])
        if isinstance(node, classes.Variable | classes.Conj) and degree(node) > 1:
            return visit(operands[0])
        if isinstance(node, classes.Division) and not degree(operands[1]):
            return [(factor / operands[1], rest) for factor, rest in visit(operands[0])]
        if isinstance(node, classes.Product):
            products = ((a * b, f * g) for a, f in visit(operands[0]) for b, g in visit(operands[1]))
            return [(factor, rest) for factor, rest in products if degree(rest) <= 2]
        return [(ufl.as_ufl(1), node)] * (degree(node) <= 2)

    degree = Walker(degree_of).visit
    terms = [(factor, rest) for factor, rest in Walker(terms_of).visit(energy) if degree(rest) == 2]
    return sum(((_negative_part(factor) if _is_square(rest) else factor) * rest for factor, rest in terms), ufl.zero())


def _is_square(term: Expr) -> bool:
    return isinstance(term, classes.Power) or (isinstance(term, _PRODUCTS) and bool(operator.eq(*term.ufl_operands)))


def _negative_part(factor: Expr) -> Expr | float:
    return min(float(factor), 0) if isinstance(factor, classes.ScalarValue) else ufl.min_value(factor, 0)
