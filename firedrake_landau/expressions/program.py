"""A UFL expression as a list of scalar operations, to run with NumPy or to print as C.

Firedrake evaluates expressions at the nodes of an element. The schemes need them at centroids,
faces, boundary feet and, for kernels, at pairs of points that belong to no mesh.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import islice
from typing import Any, NamedTuple, cast

import firedrake
import numpy as np
import ufl
from numpy.typing import ArrayLike
from scipy import special
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr

from ..support import Array, Dual, Values, where
from ..support.internals import Space
from ..support.recording import fixed, one_call
from .symbolic import block_of, is_parameter
from .walk import Walker

Component = tuple[int, ...]
Indices = dict[int, int]  # the values of free indices, by their counts

# For each UFL class name: the NumPy function, and the C expression if there is one.
OPERATIONS: dict[str, tuple[Callable[..., Values], str | None]] = {
    "Sum": (np.add, "{} + {}"),
    "Product": (np.multiply, "{} * {}"),
    "Division": (np.divide, "{} / {}"),
    "Power": (np.power, "pow({}, {})"),
    "Abs": (np.abs, "fabs({})"),
    "Ln": (np.log, "log({})"),
    "Acos": (np.arccos, "acos({})"),
    "Asin": (np.arcsin, "asin({})"),
    "Atan": (np.arctan, "atan({})"),
    "Atan2": (np.arctan2, "atan2({}, {})"),
    "Erf": (special.erf, "erf({})"),
    "MinValue": (np.minimum, "fmin({}, {})"),
    "MaxValue": (np.maximum, "fmax({}, {})"),
    "EQ": (np.equal, "{} == {}"),
    "NE": (np.not_equal, "{} != {}"),
    "LT": (np.less, "{} < {}"),
    "LE": (np.less_equal, "{} <= {}"),
    "GT": (np.greater, "{} > {}"),
    "GE": (np.greater_equal, "{} >= {}"),
    "AndCondition": (np.logical_and, "({} != 0) & ({} != 0)"),
    "OrCondition": (np.logical_or, "({} != 0) | ({} != 0)"),
    "NotCondition": (np.logical_not, "{} == 0"),
    "Conditional": (where, "{} != 0 ? {} : {}"),
    "BesselJ": (special.jv, None),
    "BesselY": (special.yv, None),
    "BesselI": (special.iv, None),
    "BesselK": (special.kv, None),
}
# These have one name in UFL, NumPy and C.
for _name in ("sqrt", "exp", "cos", "sin", "tan", "cosh", "sinh", "tanh"):
    OPERATIONS[_name.title()] = getattr(np, _name), _name + "({})"
COMPARISONS, KINKS = {"LT", "LE", "GT", "GE"}, {"Abs", "MinValue", "MaxValue"}


class Input(NamedTuple):
    """One component of a coordinate, a ``Constant``, a ``Function`` or a derivative of one."""

    node: Expr
    component: Component

    @property
    def is_parameter(self) -> bool:
        return is_parameter(self.node)

    @property
    def expression(self) -> Expr:
        return self.node[self.component] if self.component else self.node

    def within_its_space(self) -> "Input":
        """For a component of a mixed ``Function``, the same component of the subfunction that holds it."""
        if not isinstance(self.node, firedrake.Function) or len(self.node.subfunctions) == 1:
            return self
        block, offset = block_of(self.node.function_space(), self.component[0])
        part = self.node.subfunctions[block]
        return Input(part, tuple(map(int, np.unravel_index(offset, part.ufl_shape))))

    @property
    def space(self) -> Space | None:
        """That of the function under any derivatives, or its part of a mixed space."""
        node = self.node
        while isinstance(node, classes.Grad):
            (node,) = node.ufl_operands
        space = node.function_space() if hasattr(node, "function_space") else None
        return space and space[block_of(space, self.component[0])[0] if len(space) > 1 else 0]

    @property
    def degree(self) -> int:
        if isinstance(self.node, classes.ExternalOperator):  # UFL would warn, and go by its operands.
            return int(self.node.ufl_element().embedded_superdegree)
        return int(np.max(estimate_total_polynomial_degree(self.within_its_space().node)))

    def parameter_value(self) -> float:
        return fixed(self._value)

    def _value(self) -> float:
        return float(self.node.dat.data_ro.reshape(self.node.ufl_shape)[self.component])


class Program:
    """Steps are ``(operation, arguments)``; an argument is the position of an earlier step."""

    def __init__(self, expression: Expr) -> None:
        self.shape = expression.ufl_shape
        self.inputs: list[Input] = []
        # Each step with its position, in order. Equal steps are stored once.
        self._steps: dict[tuple[str, Any], int] = {}
        expression = apply_derivatives(apply_algebra_lowering(expression))
        walker = Walker(self._lower, key=lambda node, part, indices: (part, *map(indices.get, node.ufl_free_indices)))
        self.outputs = [walker.visit(expression, part, {}) for part in np.ndindex(self.shape)]
        self.has_jumps = any(operation in COMPARISONS for operation, _ in self._steps)

    def numbers(self) -> list[float]:
        """The outputs of a program that holds only ``Constant``s."""
        return [float(value) for value in self.run([source.parameter_value() for source in self.inputs])]

    def run(self, inputs: Sequence[Any], wanted: Sequence[int] | None = None) -> list[Any]:
        """The values of the wanted steps, by default the outputs. They broadcast against the inputs."""
        wanted = self.outputs if wanted is None else wanted
        values = []
        # Both branches of a conditional are computed, so only the result says whether all is well.
        with np.errstate(all="ignore"):
            for operation, arguments in islice(self._steps, max(wanted, default=-1) + 1):
                if operation == "Number":
                    values.append(arguments)
                elif operation == "Input":
                    values.append(inputs[arguments])
                else:
                    values.append(self._apply(operation, [values[i] for i in arguments]))
        return [values[i] for i in wanted]

    def _apply(self, operation: str, arguments: Sequence[Any]) -> Any:
        return OPERATIONS[operation][0](*arguments)

    def switches(self) -> list[tuple[int, ...]]:
        """Where the expression may jump or kink: where a step is zero, or two steps are equal."""
        return [arguments for operation, arguments in self._steps if operation in COMPARISONS | KINKS]

    def steep_steps(self) -> list[tuple[int, bool]]:
        """The arguments of functions that can hide a narrow feature, and whether each is an exponential's."""
        kinds = {"Exp", "Tanh", "Cosh", "Erf", "Atan"}
        return [(arguments[0], operation == "Exp") for operation, arguments in self._steps if operation in kinds]

    def as_c(self, inputs: Sequence[str]) -> str | None:
        """The body of a C function for the first output, or None if C's library lacks a function."""
        lines = []
        for position, (operation, arguments) in enumerate(self._steps):
            if operation == "Number":
                code = repr(arguments).replace("inf", "INFINITY").replace("nan", "NAN")
            elif operation == "Input":
                code = inputs[arguments]
            elif (template := OPERATIONS[operation][1]) is None:
                return None
            else:
                code = template.format(*(f"v{i}" for i in arguments))
            lines.append(f"const double v{position} = {code};")
        return " ".join([*lines, f"return v{self.outputs[0]};"])

    def as_scalars(self) -> Expr:
        """The first output as UFL without tensors or indices, whose derivatives UFL can simplify."""
        nodes: list[Expr] = []
        for operation, arguments in self._steps:
            if operation == "Number":
                nodes.append(ufl.as_ufl(arguments))
            elif operation == "Input":
                nodes.append(self.inputs[arguments].expression)
            else:
                nodes.append(getattr(classes, operation)(*(nodes[i] for i in arguments)))
        return nodes[self.outputs[0]]

    def _step(self, operation: str, arguments: float | tuple[int, ...]) -> int:
        return self._steps.setdefault((operation, arguments), len(self._steps))

    def _lower(self, node: Expr, visit: Callable[..., int], component: Component, indices: Indices) -> int:
        """The position of the step that gives this component of the node."""
        operands, name = node.ufl_operands, type(node).__name__
        match name:
            case "Zero" | "Imag":
                return self._step("Number", 0.0)
            case "IntValue" | "FloatValue":
                return self._step("Number", float(node))
            case "Identity" | "PermutationSymbol":
                return self._step("Number", float(node[component]))
            case "Variable" | "Conj" | "Real":
                return visit(operands[0], component, indices)
            case "ListTensor":
                return visit(operands[component[0]], component[1:], indices)
            case "Indexed":
                chosen = [int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in operands[1]]
                return visit(operands[0], tuple(chosen), indices)
            case "ComponentTensor":
                return visit(operands[0], (), indices | {i.count(): c for i, c in zip(operands[1], component)})
            case "IndexSum":
                index = operands[1][0].count()
                terms = [visit(operands[0], component, indices | {index: i}) for i in range(node.dimension())]
                return reduce(lambda left, right: self._step("Sum", (left, right)), terms)
            case "Conditional":
                branches = (visit(branch, component, indices) for branch in operands[1:])
                return self._step(name, (visit(operands[0], (), indices), *branches))
            case "Power" if isinstance(operands[1], classes.ScalarValue) and float(operands[1]) == 2:
                return self._step("Product", (visit(operands[0], (), indices),) * 2)
        if name in OPERATIONS:
            return self._step(name, tuple(visit(operand, component, indices) for operand in operands))
        if (source := Input(node, component)) not in self.inputs:
            self.inputs.append(source)
        return self._step("Input", self.inputs.index(source))


def broadcast(value: Values | float, shape: tuple[int, ...]) -> Values:
    is_whole = isinstance(value, Dual) or getattr(value, "shape", ()) == shape
    return cast(Values, value) if is_whole else filled(value, shape)


@one_call
def filled(value: ArrayLike, shape: tuple[int, ...]) -> Array:
    """A new array of this shape, from a result that may be a number or one of the inputs."""
    return np.full(shape, value, float)
