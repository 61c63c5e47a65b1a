"""Interval arithmetic: bounds on the steps of a program, from bounds on its inputs.

Between its turning points and poles, each operation is monotone in each argument. So its extremes over a box are among
its values at the corners and at those points. The bounds are exact if each input occurs once. Otherwise they are too
wide, by an amount that shrinks with the box. The turning points of Bessel functions are not looked for.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from ufl.core.expr import Expr

from ..support import Array
from .program import COMPARISONS, KINKS, OPERATIONS, Program

Interval = tuple[Array | float, Array | float] | Array | float  # the lower and the upper bound, or an exact value

# The operations that turn, end or have a pole at zero, each with the argument in which it does.
_AT_ZERO = {"Abs": 0, "Cosh": 0, "Sqrt": 0, "Ln": 0, "Power": 0, "Atan2": 0, "Division": 1}
_BELOW_ZERO = -np.finfo(float).smallest_subnormal
_PHASES = {"Cos": 0.0, "Sin": np.pi / 2, "Tan": np.pi / 2}  # These turn or have a pole at the phase plus kπ.
# These can make a narrow pulse or front of arguments that vary slowly: the first where that argument nears zero.
_STEEP = {"Exp": 0, "Tanh": 0, "Erf": 0, "Atan": 0, "Division": 1}
_SHARPENING = {"AndCondition", "OrCondition", "MinValue", "MaxValue", "Power"}


class IntervalProgram(Program):
    """Of the steps that depend on the moving inputs, it lists two kinds.

    ``signals`` are the outputs, and the pulses and fronts inside them, which a background could hide. With each goes
    any step whose zero they lie near. ``truths`` are truth values that change where the expression jumps or kinks.
    """

    def __init__(self, expression: Expr, is_moving: Callable[[Expr], bool]) -> None:
        super().__init__(expression)
        moving = {self._step("Input", i) for i, source in enumerate(self.inputs) if is_moving(source.node)}
        self.signals: dict[int, list[int]] = {step: [] for step in moving.intersection(self.outputs)}
        self.truths: list[int] = []
        for (operation, arguments), step in list(self._steps.items()):
            if operation in ("Number", "Input") or moving.isdisjoint(arguments):
                continue
            moving.add(step)
            if operation in COMPARISONS:
                opposite = self._step("Product", (self._step("Number", -1.0), arguments[1]))
                self.signals[step] = [self._step("Sum", (arguments[0], opposite))]
                self.truths.append(step)
            elif operation in _STEEP and arguments[_STEEP[operation]] in moving:
                self.signals[step] = [arguments[_STEEP[operation]]]
            elif operation in _SHARPENING or step in self.outputs:
                self.signals[step] = []
            if operation in KINKS:
                self.truths.append(self._step("GT", (*arguments, self._step("Number", 0.0))[:2]))

    def _apply(self, operation: str, arguments: Sequence[Interval]) -> Interval:
        function = OPERATIONS[operation][0]
        points: list[tuple[Array | float, ...]] = [each if isinstance(each, tuple) else (each,) for each in arguments]
        if operation == "Sum" and max(map(len, points)) > 1:
            return points[0][0] + points[1][0], points[0][-1] + points[1][-1]
        if operation == "Product" and arguments[0] is arguments[1]:
            operation, function, points = "Abs", np.square, points[:1]
        if len(ends := points[index := _AT_ZERO.get(operation, 0)]) > 1:
            turns: list[Array | float] = [0.0, _BELOW_ZERO] * (operation in _AT_ZERO)
            if operation in _PHASES:
                first = _PHASES[operation] + np.pi * np.ceil((ends[0] - _PHASES[operation]) / np.pi)
                turns = [first, first + np.pi]
            points[index] = (*ends, *(np.minimum(np.maximum(turn, ends[0]), ends[1]) for turn in turns))
        values = [function(*corner) for corner in itertools.product(*points)]
        # Points outside the operation's domain give NaN, and are passed over.
        return (reduce(np.fmin, values), reduce(np.fmax, values)) if len(values) > 1 else values[0]
