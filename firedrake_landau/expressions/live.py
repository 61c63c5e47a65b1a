"""Coefficients that follow their ``Constant``s and ``Function``s, and are recomputed only then."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from ufl.core.expr import Expr

from ..errors import InputError
from ..support import Array, Comm, Values, anywhere, internals, one_call, value_of
from ..support.recording import fixed, is_same
from .bound import BoundProgram
from .sites import Sites
from .symbolic import terminals_of

Value = TypeVar("Value")


class Watch:
    """Detects changes by comparing values: PyOP2's version counter misses writes to a kept view."""

    def __init__(self, comm: Comm, *expressions: Expr) -> None:
        self._comm = comm
        self._views = [part.dat.data_ro for terminal in terminals_of(*expressions) for part in terminal.subfunctions]

    def snapshot(self) -> list[bytes]:
        return [view.tobytes() for view in self._views]

    def differs_from(self, snapshot: list[bytes]) -> bool:
        return bool(snapshot) and anywhere(self._comm, self.snapshot() != snapshot)


class Live(Generic[Value]):
    """Calling it gives the current value: the very same object, until the watch sees a change.

    Any arguments are passed on to ``compute``, whose result must not depend on them. Recorded code gives none.
    """

    def __init__(self, watch: Watch, compute: Callable[..., Value]) -> None:
        self._watch, self._compute = watch, compute
        self._seen: list[bytes] | None = None

    def __call__(self, *arguments: object) -> Value:
        return self._current(*arguments) if arguments else fixed(self._current)

    def _current(self, *arguments: object) -> Value:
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
        if self._arguments is None or not all(map(is_same, arguments, self._arguments)):
            self._arguments = None
            self._value = function(*arguments)
            self._arguments = arguments
        return self._value


def checked(
    comm: Comm, values: Values, name: str, non_negative: bool = False, error: type[InputError] = InputError
) -> Values:
    _check(comm, value_of(values), name, non_negative, error)
    return values


@one_call
def _check(comm: Comm, values: Array, name: str, non_negative: bool, error: type[InputError]) -> None:
    is_finite = np.isfinite(values).all()
    if anywhere(comm, not is_finite or (non_negative and (values < 0).any())):
        raise error(f"{name} is {'NaN or infinite' if anywhere(comm, not is_finite) else 'negative'} somewhere.")


def sampled(expression: Expr, mesh: internals.Mesh, sites: Sites, name: str, non_negative: bool = False) -> Live[Array]:
    program = BoundProgram(expression, mesh, name, on_boundary=sites.normals is not None)
    return Live(Watch(mesh.comm, expression), lambda: checked(mesh.comm, sites.evaluate(program), name, non_negative))
