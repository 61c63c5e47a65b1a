"""Coefficients that follow their ``Constant``s and ``Function``s, and are recomputed only then."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from ufl.classes import ConstantValue, MultiIndex

from ..geometry import Graph
from ..support import internals
from ..support.arrays import Array
from ..support.parallel import Comm, anywhere, require
from .averages import Averager
from .bound import BoundProgram
from .program import Program
from .sites import Sites
from .symbolic import factored, is_parameter, terminals_of

Value = TypeVar("Value")
_SOURCE_DEGREE = 5


def share_storage(terminals: Sequence[Any], others: Sequence[Any]) -> bool:
    """Whether a change of one of the others would show in one of the terminals."""
    return any(
        internals.storage_of(terminal) & internals.storage_of(other) for terminal in terminals for other in others
    )


class Watch:
    """Detects changes by comparing values: PyOP2's version counter misses writes to a kept view."""

    def __init__(self, comm: Comm, *expressions: Any) -> None:
        self._comm = comm
        self._dats = [part.dat for terminal in terminals_of(*expressions) for part in terminal.subfunctions]
        self._seen: list[Array] | None = None

    def changed(self) -> bool:
        if self._seen is None or not self._dats:
            return self._seen is None
        same = all(np.array_equal(dat.data_ro, seen) for dat, seen in zip(self._dats, self._seen))
        return anywhere(self._comm, not same)

    def acknowledge(self) -> None:
        self._seen = [dat.data_ro.copy() for dat in self._dats]


class Live(Generic[Value]):
    """Calling it gives the current value: the very same object, until the watch sees a change."""

    def __init__(self, watch: Watch, compute: Callable[[], Value]) -> None:
        self._watch, self._compute = watch, compute

    def __call__(self) -> Value:
        if self._watch.changed():
            self._value = self._compute()
            self._watch.acknowledge()
        return self._value


class Memo(Generic[Value]):
    """Remembers one result for as long as the arguments are the very same objects, or equal floats."""

    def __init__(self) -> None:
        self._arguments: tuple[Any, ...] | None = None

    def __call__(self, function: Callable[..., Value], *arguments: Any) -> Value:
        if self._arguments is None or not all(
            new is old or (isinstance(new, float) and new == old) for new, old in zip(arguments, self._arguments)
        ):
            self._arguments = None
            self._value = function(*arguments)
            self._arguments = arguments
        return self._value


def checked(comm: Comm, values: Array, name: str, non_negative: bool = False) -> Array:
    require(comm, np.isfinite(values).all(), f"{name} is NaN or infinite somewhere.")
    if non_negative:
        require(comm, (values >= 0).all(), f"{name} is negative somewhere.")
    return values


def sampled(expression: Any, mesh: internals.Mesh, sites: Sites, name: str, non_negative: bool = False) -> Live[Array]:
    program = BoundProgram(expression, mesh, name, on_boundary=sites.normals is not None)
    return Live(Watch(mesh.comm, expression), lambda: checked(mesh.comm, sites.evaluate(program), name, non_negative))


def averaged(expression: Any, mesh: internals.Mesh, graph: Graph, name: str) -> Live[Array]:
    """A factor that is uniform in space, such as a function of time, changes without new quadrature."""
    factor, shape = factored(expression, lambda t: not (is_parameter(t) or isinstance(t, ConstantValue | MultiIndex)))
    size = Program(factor)
    averages = Live(Watch(mesh.comm, shape), Averager(BoundProgram(shape, mesh, name), graph.cells, _SOURCE_DEGREE))

    def compute() -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return checked(mesh.comm, size.numbers()[0] * averages(), name)

    return Live(Watch(mesh.comm, expression), compute)
