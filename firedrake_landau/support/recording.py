"""Recording the NumPy calls that a function makes, so as to repeat them without the Python around them.

The function is given ``Traced`` arguments. Each operation on one is carried out, and noted on a ``Tape``. All other
values are constants of the tape. A replay makes the same calls on new arguments, and so gives the very same numbers.
It leaves out repeated calls, and those whose results are not wanted.

A traced value cannot decide a branch or go to C. Code that needs that is wrapped in ``one_call``. Data that may change
is read through ``fixed``, which ends the tape's use if it does, or through ``followed``.
"""

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from functools import partial, wraps
from typing import Any, NamedTuple, NoReturn, TypeVar, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

_Function = TypeVar("_Function", bound=Callable[..., object])
_Result = TypeVar("_Result")
_LAYOUT = ("shape", "ndim", "size", "dtype")  # These attributes of an array are the same in every replay.
_REPAID = 8  # Recording costs about what so many solves save.
_tape: "Tape | None" = None  # the one that is being recorded


class Traced(NDArrayOperatorsMixin):
    """A value that the tape will compute, with what it is now. It need not be an array."""

    def __init__(self, slot: int, now: Any) -> None:
        self.slot, self.now = slot, now

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **options: Any) -> object:
        if any(hasattr(x, "__array_ufunc__") and not isinstance(x, Traced | np.ndarray) for x in operands):
            return NotImplemented
        if "out" in options and options.pop("out")[0] is not operands[0]:  # a += b may well make a new a.
            self.__array__()
        for factor, other in (operands, operands[::-1]) if function is np.multiply and method == "__call__" else ():
            if isinstance(factor, np.ndarray) and factor.shape == other.shape and (factor == 1).all():
                return other if other.dtype == float else _record(function, operands, {})
        return _record(function if method == "__call__" else getattr(function, method), operands, options)

    def __array_function__(self, function: Callable[..., object], _: object, operands: Any, options: Any) -> object:
        return _record(getattr(function, "_implementation", function), operands, options)

    def __getitem__(self, index: object) -> object:
        return _record(operator.getitem, (self, index), {})

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        if name in _LAYOUT:
            return getattr(np.asarray(self.now), name)
        if callable(getattr(self.now, name)):
            return lambda *operands, **options: _record(getattr(type(self.now), name), (self, *operands), options)
        return _record(getattr, (self, name), {})

    def __len__(self) -> int:
        return len(self.now)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("A recorded value is needed as a plain one. Wrap the code that does so in one_call.")

    __bool__ = __float__ = __array__


def _record(
    function: Callable[..., object], operands: Sequence[object], options: dict[str, object], *kind: bool
) -> Traced:
    assert _tape is not None
    if options:
        function, operands = partial(_with_options, function), (options, *operands)
    return _tape.call(function, operands, *kind)


def _with_options(function: Callable[..., object], options: dict[str, object], *operands: object) -> object:
    return function(*operands, **options)


def _parts(value: Any) -> tuple[Callable[..., object], Sequence[object]]:
    """How a container is made, and from what. Anything else has no parts."""
    kind = type(value)
    if isinstance(value, dict):
        keys = list(value)
        return lambda *parts: dict(zip(keys, parts)), list(value.values())
    if isinstance(value, list | tuple):
        return kind if hasattr(value, "_fields") else lambda *parts: kind(parts), value
    return kind, [getattr(value, field.name) for field in fields(value)] if is_dataclass(kind) else ()


def _is_traced(value: object) -> bool:
    return isinstance(value, Traced) or any(map(_is_traced, _parts(value)[1]))


@contextmanager
def _recording(tape: "Tape | None") -> Iterator[None]:
    global _tape
    outer, _tape = _tape, tape
    try:
        yield
    finally:
        _tape = outer


def one_call(function: _Function, reads_data: bool = False) -> _Function:
    """The tape calls this function as a whole, with plain arguments. It must not change them.

    Unless it ``reads_data``, its result depends on them alone. A check, which returns None, is never left out.
    """

    @wraps(function)
    def call(*operands: object, **options: object) -> object:
        if _tape is None or not (reads_data or _is_traced([operands, options])):
            return function(*operands, **options)
        return _record(function, operands, options, True, reads_data)

    return cast(_Function, call)


def one_call_with_data(function: _Function) -> _Function:
    return one_call(function, reads_data=True)


def fixed(read: Callable[[], _Result]) -> _Result:
    """``read()``. A tape that holds it serves for as long as that is the same object, or an equal float."""
    return read() if _tape is None else _tape.read(read).now


def followed(read: Callable[[], _Result]) -> _Result:
    """``read()``. A tape takes up its new value, and recomputes what depends on it."""
    return read() if _tape is None else cast(_Result, _tape.read(read, is_followed=True))


def is_same(new: object, old: object) -> bool:
    return new is old or (isinstance(new, float) and new == old)


class _Call(NamedTuple):
    function: Callable[..., object]
    operands: Callable[[list[object]], Sequence[object]]  # picks them from the slots
    slot: int
    freed: list[int]  # the slots that no later call needs


@np.errstate(all="ignore")  # The function itself has given its warnings.
def _run(calls: Sequence[_Call], slots: list[object]) -> None:
    for function, operands, slot, freed in calls:
        slots[slot] = function(*operands(slots))
        for used in freed:
            slots[used] = None


class Tape:
    """Every argument, constant and result has a slot. The function returns several results, cheapest first.

    What is recorded, left out or repeated depends on the operations alone, so all ranks make the same collective calls.
    """

    def __init__(self, function: Callable[..., Sequence[object]], arguments: Sequence[object]) -> None:
        self._slots: list[object] = [None] * len(arguments)
        self._known: dict[Hashable, int] = {}
        self._calls: dict[int, tuple[Callable[..., object], list[int]]] = {}
        self._reads: list[tuple[Callable[[], object], int, bool]] = []
        self._varying, self._checks = set(range(len(arguments))), set[int]()
        with _recording(self):
            results = function(*(Traced(*entry) for entry in enumerate(arguments)))
            self._results = [self._traced(result).slot for result in results]
        self._plan()
        _run(self._on_data, self._slots)

    def _slot(self, key: Hashable, constant: object = None) -> int:
        if key not in self._known:
            self._known[key] = len(self._slots)
            self._slots.append(constant)
        return self._known[key]

    def _traced(self, value: object) -> Traced:
        if isinstance(value, Traced):
            return value
        if _is_traced(value):
            return self.call(*_parts(value))
        return Traced(self._slot(repr(value) if type(value) in (int, float) else id(value), value), value)

    def call(
        self, function: Callable[..., object], operands: Sequence[object], is_whole: bool = False, varies: bool = False
    ) -> Traced:
        """Calls of whole functions may be collective, and so are never merged."""
        traced = [self._traced(operand) for operand in operands]
        with _recording(None):
            result = function(*(each.now for each in traced))
        slots = [each.slot for each in traced]
        slot = self._slot(object() if is_whole else (function, *slots))
        self._calls[slot] = function, slots
        if varies or not self._varying.isdisjoint(slots):
            self._varying.add(slot)
        if is_whole and result is None:
            self._checks.add(slot)
        return Traced(slot, result)

    def read(self, read: Callable[[], object], is_followed: bool = False) -> Traced:
        with _recording(None):
            value = read()
        if (is_followed, read) not in self._known:
            self._reads.append((read, self._slot((is_followed, read), value), is_followed))
        return Traced(self._known[is_followed, read], value)

    def _plan(self) -> None:
        """Give each call to the first result that needs it, or to stage 0 if it depends on followed data alone."""
        stages = {slot: stage for stage, slot in reversed([*enumerate(self._results, 1)])}
        stages |= dict.fromkeys(self._checks, 1)
        for slot, (_, operands) in reversed(self._calls.items()):
            for operand in operands if slot in stages else ():
                stages[operand] = min(stages[slot], stages.get(operand, stages[slot]))
        order = sorted((stages[slot] * (slot in self._varying), slot) for slot in self._calls if slot in stages)
        last_uses = {operand: slot for _, slot in order for operand in self._calls[slot][1]}
        self._on_data, *self._stages = planned = [list[_Call]() for _ in range(1 + len(self._results))]
        for stage, slot in order:
            function, operands = self._calls[slot]
            freed = [x for x in operands if last_uses[x] == slot and x in self._calls and x not in self._results]
            picked = operands if len(operands) > 1 else [slice(operands[0], operands[0] + 1) if operands else slice(0)]
            planned[stage].append(_Call(function, operator.itemgetter(*picked), slot, freed))
        kept = stages.keys() | {slot for _, slot, _ in self._reads}
        self._slots = [value if slot in kept else None for slot, value in enumerate(self._slots)]
        del self._known, self._calls

    def follow_data(self) -> bool:
        """Returns whether the tape still serves. After an exception it does not."""
        has_changed = False
        for read, slot, is_followed in self._reads:
            if not is_same(value := read(), self._slots[slot]):
                if not is_followed:
                    return False
                self._slots[slot], has_changed = value, True
        if has_changed:
            _run(self._on_data, self._slots)
        return True

    def replay(self, arguments: Sequence[object], count: int) -> list[object]:
        """So many of the results."""
        slots = [*arguments, *self._slots[len(arguments) :]]
        for calls in self._stages[:count]:
            _run(calls, slots)
        return [slots[slot] for slot in self._results[:count]]


class Recorder:
    """Replays a function within solves, once those have shown that its fixed data stay as they are."""

    def __init__(self) -> None:
        self._tape: Tape | None = None
        self._key: object = None
        self._is_open, self._solves, self._patience = False, 0, 1

    @contextmanager
    def solving(self, key: object) -> Iterator[None]:
        """No data may change within the block. The ``key`` has all that the function reads besides its arguments."""
        tape, self._tape = self._tape, None
        if key == self._key and (tape is None or tape.follow_data()):
            self._tape = tape
        else:
            self._patience = 2 * self._patience if tape and self._solves < self._patience + _REPAID else 1
            self._key, self._solves = key, 0
        self._is_open, self._solves = self._solves >= self._patience, self._solves + 1
        try:
            yield
        finally:
            self._is_open = False

    def __call__(self, function: Callable[..., Sequence[object]], arguments: Sequence[object], count: int) -> Any:
        """At least so many of the function's results."""
        if not self._is_open:
            return function(*arguments)
        self._tape = self._tape or Tape(function, arguments)
        return self._tape.replay(arguments, count)
