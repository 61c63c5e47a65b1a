"""Collective building blocks: reductions, errors on every rank, and moving rows between ranks."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..errors import InputError
from .arrays import Array, offsets_of, sum_into
from .duals import Dual, Values
from .recording import one_call

Comm: TypeAlias = MPI.Comm


def _reduce(comm: Comm, local: Any, operation: MPI.Op) -> Any:
    return local if comm.size == 1 else _allreduce(comm, local, operation)


@one_call
def _allreduce(comm: Comm, local: Any, operation: MPI.Op) -> Any:
    result = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result if result.ndim else result.item()


def total(comm: Comm, local: Any) -> Any:
    """The sum over ranks of a number or an array, whose type must be the same on each."""
    return _reduce(comm, local, MPI.SUM)


@one_call
def largest(comm: Comm, values: ArrayLike, initial: float = -math.inf) -> float:
    return float(_reduce(comm, float(np.maximum.reduce(values, None, float, initial=initial)), MPI.MAX))


@one_call
def smallest(comm: Comm, values: ArrayLike) -> float:
    return float(_reduce(comm, float(np.minimum.reduce(values, None, float, initial=math.inf)), MPI.MIN))


def bounding_box(comm: Comm, points: Array) -> tuple[Array, Array]:
    low, high = points.min(axis=0, initial=math.inf), points.max(axis=0, initial=-math.inf)
    return _reduce(comm, low, MPI.MIN), _reduce(comm, high, MPI.MAX)


def anywhere(comm: Comm, condition: object) -> bool:
    return bool(condition if comm.size == 1 else _allreduce(comm, int(bool(condition)), MPI.MAX))


def everywhere(comm: Comm, condition: object) -> bool:
    return not anywhere(comm, not condition)


@one_call
def require(comm: Comm, condition: object, message: str, error: type[Exception] = InputError) -> None:
    """Raise on every rank unless the condition holds on every rank."""
    if not everywhere(comm, condition):
        raise error(message)


def agreed(comm: Comm, value: float, name: str) -> float:
    """The value, after a check that every rank has the same."""
    if comm.size == 1:
        return value
    high, negated_low, has_nan = _reduce(comm, [0.0, 0.0, 1.0] if math.isnan(value) else [value, -value, 0.0], MPI.MAX)
    if not has_nan and high != -negated_low:
        raise InputError(f"{name} must be the same on every rank, but it ranges from {-negated_low} to {high}.")
    return math.nan if has_nan else value


@contextmanager
def failing_together(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block, which must not communicate, raises on any."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    if anywhere(comm, failure is not None):
        failures = comm.allgather(failure)
        raise failure or next(found for found in failures if found is not None)


def gather_all(comm: Comm, rows: Array) -> Array:
    """Every rank's rows on every rank. Only for data much smaller than the mesh."""
    return rows if comm.size == 1 else np.concatenate(comm.allgather(rows))


class Delivery:
    """A plan that sends row ``i`` of any array to rank ``destinations[i]``, and replies back."""

    def __init__(self, comm: Comm, destinations: Array) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size).astype(np.int64)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: Array) -> Array:
        """The rows sent to this rank, ordered by sender."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: Array) -> Array:
        """Take one answer for each row received; return one for each row sent, in its place."""
        answers = self._exchange(rows, self._received, self._sent)
        result = np.empty_like(answers)
        result[self._order] = answers
        return result

    def _exchange(self, rows: Array, sent: Array, received: Array) -> Array:
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        # Counting whole rows keeps large messages within MPI's 32-bit counts.
        unit = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows).reshape(-1).view(np.uint8), (sent, offsets_of(sent)[:-1]), unit],
            [result.reshape(-1).view(np.uint8), (received, offsets_of(received)[:-1]), unit],
        )
        unit.Free()
        return result


class Numbering:
    """Global numbers for rows that the ranks own in consecutive blocks."""

    def __init__(self, comm: Comm, size: int) -> None:
        self.comm, self.size = comm, size
        self.starts = offsets_of(np.array(comm.allgather(size)))
        self.first, self.total = int(self.starts[comm.rank]), int(self.starts[-1])

    def owners(self, numbers: Array) -> Array:
        return np.searchsorted(self.starts, numbers, side="right") - 1

    def owns(self, numbers: Array) -> Array:
        return (numbers >= self.first) & (numbers < self.first + self.size)


@cache
def _row_type(shape: tuple[int, ...]) -> MPI.Datatype:
    return MPI.DOUBLE if math.prod(shape) == 1 else MPI.DOUBLE.Create_contiguous(math.prod(shape)).Commit()


class Fetch:
    """Repeated access to the rows with given global numbers, through a PETSc star forest."""

    def __init__(self, numbering: Numbering, numbers: Array) -> None:
        self._numbering, self._numbers = numbering, numbers
        self._forest = None
        if numbering.comm.size > 1:
            owners = numbering.owners(numbers)
            remote = np.column_stack([owners, numbers - numbering.starts[owners]]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(numbering.comm)
            self._forest.setGraph(numbering.size, None, remote)

    @one_call
    def get(self, owned: Array) -> Array:
        owned = np.ascontiguousarray(owned, float)
        if self._forest is None:
            return owned[self._numbers]
        result = np.empty((len(self._numbers), *owned.shape[1:]))
        self._forest.bcastBegin(_row_type(owned.shape[1:]), owned, result, MPI.REPLACE)
        self._forest.bcastEnd(_row_type(owned.shape[1:]), owned, result, MPI.REPLACE)
        return result

    @one_call
    def add(self, rows: Array) -> Array:
        """The transpose of ``get``: each owner receives the sum of the rows with its numbers."""
        rows = np.ascontiguousarray(rows, float)
        if self._forest is None and rows.ndim == 1:
            return sum_into(self._numbers, rows, self._numbering.size)
        result = np.zeros((self._numbering.size, *rows.shape[1:]))
        if self._forest is None:
            np.add.at(result, self._numbers, rows)
        else:
            self._forest.reduceBegin(_row_type(rows.shape[1:]), rows, result, MPI.SUM)
            self._forest.reduceEnd(_row_type(rows.shape[1:]), rows, result, MPI.SUM)
        return result


class Halo:
    """Local numbers for the owned rows, followed by ghost copies of others that are needed."""

    def __init__(self, numbering: Numbering, needed: Array) -> None:
        self.numbering = numbering
        self.ghosts = np.unique(needed[~numbering.owns(needed)])
        self.size = numbering.size + len(self.ghosts)
        self._fetch = Fetch(numbering, self.ghosts)

    @property
    def global_numbers(self) -> Array:
        return np.concatenate([self.numbering.first + np.arange(self.numbering.size), self.ghosts])

    def local_numbers(self, numbers: Array) -> Array:
        local = numbers - self.numbering.first
        foreign = ~self.numbering.owns(numbers)
        local[foreign] = self.numbering.size + np.searchsorted(self.ghosts, numbers[foreign])
        return local

    def extend(self, owned: Values) -> Values:
        """The owned values followed by the ghosts' values. It may be the argument itself."""
        if self.numbering.comm.size == 1:
            return owned
        if isinstance(owned, Dual):
            return owned.sent(self, self.extend)
        return np.concatenate([owned, self._fetch.get(owned)])

    def collect(self, extended: Array) -> Array:
        """The owned values, plus what other ranks hold in their ghosts."""
        if self.numbering.comm.size == 1:
            return extended
        size = self.numbering.size
        return extended[:size] + self._fetch.add(extended[size:])
