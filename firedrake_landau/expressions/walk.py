"""The one recursive walk over UFL expressions. ``nodes_of`` serves where a plain list of nodes will do."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from ufl.core.expr import Expr

Result = TypeVar("Result")


class Walker(Generic[Result]):
    """A memoised recursion, which is linear in the size of an expression with shared subexpressions.

    ``rule(node, visit, *context)`` gives a node's result, and calls ``visit(operand, *context)`` for those that it
    needs. It runs once for each node and context. If a result depends on only a part of the context, or that
    is not hashable, ``key(node, *context)`` gives the part. Results are kept for as long as the walker.

    Examples
    --------
    >>> depth = Walker(lambda node, visit: 1 + max(map(visit, node.ufl_operands), default=0))
    >>> depth.visit(ufl.sin(firedrake.Constant(1.0)))
    2
    """

    def __init__(self, rule: Callable[..., Result], key: Callable[..., Hashable] | None = None) -> None:
        self._rule, self._key = rule, key
        self._done: dict[Hashable, tuple[Expr, Result]] = {}  # Keeping the node keeps its id from being reused.

    def visit(self, node: Expr, *context: object) -> Result:
        key = id(node), self._key(node, *context) if self._key else context
        if key not in self._done:
            self._done[key] = node, self._rule(node, self.visit, *context)
        return self._done[key][1]
