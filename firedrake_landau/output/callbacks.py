"""What a run does on a schedule. It lands exactly on every scheduled time."""

import bisect
import math
import os
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

import firedrake

from ..errors import InputError
from ..support.arrays import EPSILON
from ..support.parallel import Comm

# Times this close, relative to their size, are the same time.
SAME_TIME = 64 * EPSILON


class Running(Protocol):
    """What the outputs need of a ``Stepper``."""

    t: firedrake.Constant
    comm: Comm
    densities: list[firedrake.Function]

    def save(self, path: str | os.PathLike[str], functions: Mapping[str, firedrake.Function] | None = None) -> None: ...


class Callback:
    """Call ``function(stepper)`` at the multiples of ``every``, at the given ``times``, or after each step.

    A schedule includes the start of the run if that is one of its times, unless it has been served already:
    by the run that ended there, or before the checkpoint from which this one resumes.
    """

    served: tuple[object, float] | None = None  # the stepper and the time of the last call
    is_series = False  # If so, it starts afresh in a resumed run, and needs its first frame.

    def __init__(
        self, function: Callable[[Any], Any], *, every: float | None = None, times: Iterable[float] | None = None
    ) -> None:
        if not callable(function):
            raise InputError(f"A callback must be a function of the stepper, not {type(function).__name__}.")
        self._function, self._every = function, None if every is None else float(every)
        self._times = None if times is None else sorted(map(float, times))
        if self._every is not None and (times is not None or not 0 < self._every < math.inf):
            raise InputError("Give either times, or a positive and finite interval as every.")
        if not all(map(math.isfinite, self._times or ())):
            raise InputError("Output times must be finite.")
        self.is_scheduled = every is not None or times is not None

    def __call__(self, stepper: Running) -> None:
        self._function(stepper)

    def next_time(self, t: float) -> float:
        t += SAME_TIME * abs(t)
        if self._every is not None:
            count = math.floor(t / self._every)
            return next(k * self._every for k in range(count, count + 3) if k * self._every > t)
        index = bisect.bisect_right(self._times or [], t)
        return self._times[index] if self._times and index < len(self._times) else math.inf

    def is_due(self, t: float) -> bool:
        slack = SAME_TIME * abs(t) + 1e-300
        return not self.is_scheduled or self.next_time(t - 2 * slack) <= t + slack

    def finish(self, stepper: Running) -> None:
        """Called when a run ends at a time that is not on the schedule."""

    def close(self, stepper: Running) -> None:
        """Called last, whenever a run ends."""


class WriteVTK(Callback):
    """Write the densities and any further ``functions`` to a ``.pvd`` series, and also when a run ends."""

    is_series = True

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        every: float | None = None,
        times: Iterable[float] | None = None,
        functions: Iterable[firedrake.Function] = (),
    ) -> None:
        super().__init__(self.finish, every=every, times=times)
        self._path, self._functions = os.fspath(path), list(functions)
        if not self._path.endswith(".pvd"):
            raise InputError(f"A VTK series must be named *.pvd, not {self._path}.")
        self._file: Any = None
        self._written = math.nan

    def finish(self, stepper: Running) -> None:
        if float(stepper.t) == self._written:
            return
        self._file = self._file or firedrake.VTKFile(self._path, comm=stepper.comm, adaptive=True)
        functions = [*stepper.densities, *self._functions]
        if len({function.function_space().mesh() for function in functions}) > 1:
            raise InputError("The functions to write must be on the density's mesh, which a RefiningStepper changes.")
        names = [function.name() for function in functions]
        # VTK would keep only one of several arrays with the same name.
        views = [
            firedrake.Function(f.function_space(), val=f.dat, name=f"{name}_{i}" if names.count(name) > 1 else name)
            for i, (f, name) in enumerate(zip(functions, names))
        ]
        self._written = float(stepper.t)
        self._file.write(*views, time=self._written)


class WriteCheckpoint(Callback):
    """Replace the checkpoint at ``path`` on the schedule, and also when a run ends."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        every: float | None = None,
        times: Iterable[float] | None = None,
        functions: Mapping[str, firedrake.Function] | None = None,
    ) -> None:
        super().__init__(self.finish, every=every, times=times)
        self._path, self._functions = path, functions

    def finish(self, stepper: Running) -> None:
        stepper.save(self._path, self._functions)


class Schedule:
    """All the callbacks of one run."""

    def __init__(self, stepper: Running, callbacks: Iterable[Callable[[Any], Any]] | Callable[[Any], Any]) -> None:
        items = [callbacks] if callable(callbacks) else callbacks
        self._stepper = stepper
        wrapped = [item if isinstance(item, Callback) else Callback(item) for item in items]
        # A checkpoint comes last, so that all else has been done for its time.
        self._callbacks = sorted(wrapped, key=lambda item: isinstance(item, WriteCheckpoint))

    def next_stop(self, t: float, until: float) -> float:
        target = min([until, *(callback.next_time(t) for callback in self._callbacks)])
        return until if target + SAME_TIME * abs(target) >= until else target

    def start(self, t: float, is_resumed: bool) -> None:
        for callback in self._callbacks:
            was_served = callback.served == (weakref.ref(self._stepper), t) or (is_resumed and not callback.is_series)
            if callback.is_scheduled and not was_served:
                self._serve(callback, t)

    def call(self, t: float) -> None:
        for callback in self._callbacks:
            self._serve(callback, t)

    def _serve(self, callback: Callback, t: float) -> None:
        if callback.is_due(t):
            callback(self._stepper)
            callback.served = (weakref.ref(self._stepper), t)

    def finish(self, t: float) -> None:
        for callback in self._callbacks:
            if not callback.is_due(t):
                callback.finish(self._stepper)
            callback.close(self._stepper)
