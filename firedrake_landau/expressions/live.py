"""Coefficients that follow their ``Constant``s and ``Function``s, and are recomputed only then."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from ufl.core.expr import Expr

from ..errors import InputError
from ..support import Array, Comm, Values, anywhere, internals, largest, value_of
from .bound import BoundProgram
from .sites import Sites
from .symbolic import terminals_of

Value = TypeVar("Value")


class Watch:
    """Detects changes by comparing values: PyOP2's version counter misses writes to a kept view."""

    def __init__(self, comm: Comm, *expressions: Expr) -> None:
        self._comm = comm
        self._dats = [part.dat for terminal in terminals_of(*expressions) for part in terminal.subfunctions]

    def snapshot(self) -> list[Array]:
        return [dat.data_ro.copy() for dat in self._dats]

    def differs_from(self, snapshot: list[Array]) -> bool:
        same = all(np.array_equal(dat.data_ro, seen) for dat, seen in zip(self._dats, snapshot))
        return bool(self._dats) and anywhere(self._comm, not same)


class Live(Generic[Value]):
    """Calling it gives the current value: the very same object, until the watch sees a change.

    Any arguments are passed on to ``compute``, whose result must not depend on them.
    """

    def __init__(self, watch: Watch, compute: Callable[..., Value]) -> None:
        self._watch, self._compute = watch, compute
        self._seen: list[Array] | None = None

    def __call__(self, *arguments: object) -> Value:
        if self._seen is None or self._watch.differs_from(self._seen):
            self._seen = None  # An interrupt must not leave the new value under the old data.
            self._value = self._compute(*arguments)
            self._seen = self._watch.snapshot()
        return self._value


class Memo(Generic[Value]):
    """Remembers one result for as long as the arguments are the very same objects, or equal floats."""

    def __init__(self) -> None:
        self._arguments: tuple[object, ...] | None = None

    def __call__(self, function: Callable[..., Value], *arguments: object) -> Value:
        if self._arguments is None or not all(
            new is old or (isinstance(new, float) and new == old) for new, old in zip(arguments, self._arguments)
        ):
            self._arguments = None
            self._value = function(*arguments)
            self._arguments = arguments
        return self._value


def checked(
    comm: Comm, values: Values, name: str, non_negative: bool = False, error: type[InputError] = InputError
) -> Values:
    numbers = value_of(values)
    fault = largest(comm, 2 if not np.isfinite(numbers).all() else non_negative and (numbers < 0).any())
    if fault:
        raise error(f"{name} is {'negative' if fault == 1 else 'NaN or infinite'} somewhere.")
    return values


def sampled(expression: Expr, mesh: internals.Mesh, sites: Sites, name: str, non_negative: bool = False) -> Live[Array]:
    program = BoundProgram(expression, mesh, name, on_boundary=sites.normals is not None)
    return Live(Watch(mesh.comm, expression), lambda: checked(mesh.comm, sites.evaluate(program), name, non_negative))
