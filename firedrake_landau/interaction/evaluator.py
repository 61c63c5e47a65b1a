"""A kernel as numbers: a strength that may change freely, times a profile."""

import copy
import ctypes
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special
from ufl.core.expr import Expr

from ..errors import InputError
from ..expressions.program import Program, filled
from ..expressions.symbolic import factored, symbol, traced, with_constants
from ..support import Comm
from ..support.arrays import Array, chunks, norms
from ..support.native import Library, source_beside
from .kernels import Kernel, Newtonian, Shells

_Doubles: TypeAlias = "ctypes._Pointer[ctypes.c_double]"
_POINTER = ctypes.POINTER(ctypes.c_double)
_ROW = ctypes.CFUNCTYPE(None, _POINTER, _POINTER, ctypes.c_int64, _POINTER, ctypes.c_int64, _POINTER)
# In periods. Half a period away two images tie, which matters without symmetry. Round-off must not decide it.
_TIE_BREAK = 1e-9


class Table(NamedTuple):
    """Values at equally spaced distances, between which the profile is linear."""

    start: float
    spacing: float
    values: Array

    @property
    def end(self) -> float:
        return self.start + self.spacing * (len(self.values) - 1)


def window(distances: Array, reach: float) -> Array:
    """χ(r) = erfc(8r/R − 4)/2 for the reach R: smooth, one at zero, and zero at R, both to 1e-8."""
    return special.erfc(8 * distances / reach - 4) / 2


class Evaluator:
    """``pairs`` and ``block`` give the profile, with its ``Constant``s as at the last ``refresh``.

    A ``table`` replaces the profile over its range of distances, and a finite ``reach`` puts a window on it. Both
    must be set before ``compile``. If it ``is_singular``, coincident points give zero, and the caller adds the
    cells' self-interaction.
    """

    def __init__(self, kernel: Kernel, dimension: int, periods: Array) -> None:
        self.dimension, self.is_symmetric = dimension, kernel.symmetric
        self._tie_break = 0.0 if kernel.symmetric else _TIE_BREAK
        if np.count_nonzero(periods) != len(periods):
            raise InputError("Interaction on a periodic mesh needs periods along the coordinate axes.")
        self.periods = {int(axis): abs(float(periods[row, axis])) for row, axis in zip(*np.nonzero(periods))}
        self._symbols = x, y, z = [symbol((dimension,)) for _ in range(3)]
        self._expression = expression = self._traced(kernel)
        self.strength_expression, self.profile_expression = factored(expression, lambda terminal: terminal in {x, y, z})
        self._strength, self._profile = (
            Program(self.strength_expression),
            Program(with_constants(self.profile_expression)),
        )
        for source in self._strength.inputs + self._profile.inputs:
            if not (source.is_parameter or source.node in self._symbols):
                raise InputError("A kernel may hold only its arguments, numbers and Constants.")
        self.is_translation_invariant = not any(source.node in (x, y) for source in self._profile.inputs)
        self.has_jumps, self.is_always_resolved = self._profile.has_jumps, isinstance(kernel, Newtonian | Shells)
        self.is_radial = self.is_singular = False  # Until that is found out.
        self.table: Table | None = None
        self.reach = self.resolution = math.inf  # The latter is the width of a typical cell.
        self._library: Library | None = None
        self.refresh()

    def _traced(self, kernel: Kernel) -> Expr:
        x, y, z = self._symbols
        return traced(lambda: kernel.expression(x, y, z, self.periods), "The kernel")

    def is_written_as(self, kernel: Kernel) -> bool:
        return bool(self._expression == self._traced(kernel))

    def refresh(self) -> None:
        """Read the profile's ``Constant``s."""
        inputs = self._profile.inputs
        self._constants = np.array([source.parameter_value() if source.is_parameter else 0.0 for source in inputs])

    def windowed(self, reach: float) -> "Evaluator":
        result = copy.copy(self)
        result.reach, result._library = reach, None
        return result

    def parameters(self) -> Array:
        """All that evaluator.c reads at run time, in its order."""
        start, spacing, values = self.table or (0.0, 1.0, ())
        periods = [self.periods.get(axis, 0.0) for axis in range(self.dimension)]
        changes = [self.reach, start, spacing, len(values), *values]
        return np.array([self.is_singular, *periods, *self._constants, *changes], float)

    def strength(self) -> float:
        return self._strength.numbers()[0]

    def nearest_image(self, z: Array) -> Array:
        z = z.copy() if self.periods else z
        for axis, length in self.periods.items():
            z[..., axis] -= length * np.rint(z[..., axis] / length - self._tie_break)
        return z

    def profile(self, z: Array, x: Array | None = None, y: Array | None = None) -> Array:
        """Without periodic images, a window or a special value at zero."""
        arguments = dict(zip(self._symbols, (z if x is None else x, z if y is None else y, z)))
        inputs = [
            value if source.is_parameter else arguments[source.node][..., source.component[0]]
            for source, value in zip(self._profile.inputs, self._constants)
        ]
        values = filled(self._profile.run(inputs)[0], z.shape[:-1])
        if table := self.table:
            distances, nodes = norms(z), np.linspace(table.start, table.end, len(table.values))
            is_inside = (distances >= table.start) & (distances < table.end)
            values[is_inside] = np.interp(distances[is_inside], nodes, table.values)
        return values

    def pairs(self, x: Array, y: Array) -> Array:
        """At points that broadcast against each other."""
        z = self.nearest_image(x - y)
        values = self.profile(z, x, y)
        if self.reach < math.inf:
            distances = norms(z)
            values = np.where(distances < self.reach, values * window(distances, self.reach), 0.0)
        if self.is_singular:
            values[~z.any(axis=-1)] = 0
        return values

    def block(self, x: Array, y: Array) -> Array:
        """The profile with a row for each of ``x`` and a column for each of ``y``."""
        result = np.empty((len(x), len(y)))
        if self._library is None:
            for chunk in chunks(len(x), 8 * len(y)):
                result[chunk] = self.pairs(x[chunk, None], y)
        else:
            x, columns = np.ascontiguousarray(x), np.ascontiguousarray(y.T)
            self._library("kernel_block", self.parameters(), len(x), x, len(y), columns, result)
        return result

    def compile(self, comm: Comm) -> None:
        """Speed up ``block`` and ``row_function``, at the cost of a call to the compiler."""
        names, first = dict(zip(self._symbols, "xyz")), 1 + self.dimension
        inputs = [
            f"parameters[{first + position}]" if source.is_parameter else f"{names[source.node]}[{source.component[0]}]"
            for position, source in enumerate(self._profile.inputs)
        ]
        if (body := self._profile.as_c(inputs)) is not None:
            self._compile(comm, body)

    def _compile(self, comm: Comm, body: str, helpers: str = "") -> None:
        if self._library is None:
            periods = ", ".join(str(int(axis in self.periods)) for axis in range(self.dimension))
            defines = f"#define DIM {self.dimension}\n#define IS_PERIODIC {{{periods}}}\n#define PROFILE {body}\n"
            defines += f"#define TIE_BREAK {self._tie_break}\n"
            defines += f"#define CHANGES {1 + self.dimension + len(self._constants)}\n"
            defines += f"#define HAS_TABLE {int(bool(self.table))}\n#define HAS_WINDOW {int(self.reach < math.inf)}\n"
            self._library = Library(helpers + defines + source_beside(__file__), comm, strict=False)

    def row_function(self) -> Callable[..., None]:
        """A C function pointer like ``kernel_row`` in evaluator.c."""
        if self._library is not None:
            return self._library.function("kernel_row")

        def row(_: object, x: _Doubles, count: int, columns: _Doubles, stride: int, result: _Doubles) -> None:
            y = np.ctypeslib.as_array(columns, (self.dimension, stride))[:, :count].T
            np.ctypeslib.as_array(result, (count,))[:] = self.pairs(np.ctypeslib.as_array(x, (self.dimension,)), y)

        return _ROW(row)
