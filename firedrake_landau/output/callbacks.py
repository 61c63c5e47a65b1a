"""What a run does on a schedule. It lands exactly on every scheduled time."""

import bisect
import math
import os
import weakref
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from firedrake import Constant, Function, FunctionSpace, VTKFile

from ..errors import InputError
from ..expressions import is_parameter
from ..geometry.submeshes import top_of
from ..model.checks import require_kind
from ..support import EPSILON, Comm
from ..support.arguments import as_number
from ..support.internals import Mesh
from ..support.parallel import failing_together

FilePath: TypeAlias = str | os.PathLike[str]
Times: TypeAlias = Iterable[float] | float | None
NamedFunctions: TypeAlias = Mapping[str, Function] | None
# A user's function of the stepper, whose class belongs to a later layer.
Action: TypeAlias = Callable[[Any], object]

SAME_TIME = 64 * EPSILON  # Times this close, relative to their size, differ only by the round-off of summed steps.
_NEAR_ZERO = 1e-300  # Gives t = 0 some slack too.


class Running(Protocol):
    """What the outputs need of a ``Stepper``."""

    t: Constant
    comm: Comm
    densities: list[Function]

    def save(self, path: FilePath, functions: NamedFunctions = None) -> None: ...


class Callback:
    """Call a function on a schedule, or without one after each step.

    A schedule includes the start of the run if that is one of its times, unless it has been served already:
    by the run that ended there, or before the checkpoint from which this one resumes.

    Parameters
    ----------
    function
        Called with the stepper, on every rank.
    every
        The schedule is the multiples of this interval.
    times
        Or else it is these times.

    Examples
    --------
    >>> stepper.run(1.0, callbacks=[Callback(lambda stepper: print(stepper.mass()), every=0.1)])
    """

    served: tuple[object, float] | None = None  # the stepper and the time of the last call
    is_series = False  # If so, it starts afresh in a resumed run, and needs its first frame.

    def __init__(self, function: Action, *, every: float | None = None, times: Times = None) -> None:
        if not callable(function):
            raise InputError(f"A callback must be a function of the stepper, not {type(function).__name__}.")
        self._function, self._every = function, None if every is None else as_number(every, "every")
        listed = times if isinstance(times, Iterable) and getattr(times, "shape", None) != () else [times]
        self._times = [] if times is None else sorted(as_number(t, "A time") for t in listed)
        if self._every is not None and (times is not None or not 0 < self._every < math.inf):
            raise InputError("Give either times, or a positive and finite interval as every.")
        if not all(map(math.isfinite, self._times)):
            raise InputError("Output times must be finite.")
        self.is_scheduled = every is not None or times is not None

    def __call__(self, stepper: Running) -> None:
        self._function(stepper)

    def next_time(self, t: float) -> float:
        t += SAME_TIME * abs(t)
        if self._every is not None:
            count = math.floor(t / self._every)
            return next(k * self._every for k in range(count, count + 3) if k * self._every > t)
        index = bisect.bisect_right(self._times, t)
        return self._times[index] if index < len(self._times) else math.inf

    def is_due(self, t: float) -> bool:
        slack = SAME_TIME * abs(t) + _NEAR_ZERO
        return not self.is_scheduled or self.next_time(t - 2 * slack) <= t + slack

    def finish(self, stepper: Running) -> None:
        """Called when a run ends at a time that is not on the schedule."""

    def close(self, stepper: Running) -> None:
        """Called last, whenever a run ends."""


class WriteVTK(Callback):
    """Write the densities to a VTK series, on the schedule and when a run ends.

    Parameters
    ----------
    path
        A ``.pvd`` file, for the first density's mesh. Further meshes go to ``NAME_mesh1.pvd`` and so on.
    every, times
        The schedule, as for ``Callback``.
    functions
        Further ``Function``s on the densities' mesh. A mixed one is written as its parts.

    Examples
    --------
    >>> stepper.run(1.0, callbacks=[WriteVTK("output/rho.pvd", every=0.1)])
    """

    is_series = True

    def __init__(
        self,
        path: FilePath,
        *,
        every: float | None = None,
        times: Times = None,
        functions: Iterable[Function] | Function | None = (),
    ) -> None:
        super().__init__(self.finish, every=every, times=times)
        given = [functions] if isinstance(functions, Function) else list(functions or ())
        require_kind(given, Function, "WriteVTK takes Functions")
        self._path, self._functions = os.fspath(path), [part for function in given for part in function.subfunctions]
        if not self._path.endswith(".pvd"):
            raise InputError(f"A VTK series must be named *.pvd, not {self._path}.")
        self._files: list[VTKFile] = []
        self._written = math.nan

    def finish(self, stepper: Running) -> None:
        if float(stepper.t) == self._written:
            return
        functions = [*stepper.densities, *self._functions]
        meshes = dict.fromkeys(function.function_space().mesh() for function in functions if not is_parameter(function))
        meshes = meshes or {functions[0].function_space().mesh(): None}
        if len(set(map(top_of, meshes))) > 1:
            raise InputError("The functions to write must be on the density's mesh, which a RefiningStepper changes.")
        names = [function.name() for function in functions]
        # VTK would keep only one of several arrays with the same name.
        names = [f"{name}_{index}" if names.count(name) > 1 else name for index, name in enumerate(names)]
        for index, mesh in enumerate(meshes):
            pairs = [
                (f, name) for f, name in zip(functions, names) if is_parameter(f) or f.function_space().mesh() is mesh
            ]
            self._series(index, stepper.comm).write(*(_view(f, name, mesh) for f, name in pairs), time=float(stepper.t))
        self._written = float(stepper.t)

    def _series(self, index: int, comm: Comm) -> VTKFile:
        if index == len(self._files):
            path = Path(f"{self._path.removesuffix('.pvd')}_mesh{index}.pvd" if index else self._path)
            with failing_together(comm):  # VTKFile would fail on one rank, and leave the others waiting.
                if comm.rank == 0:
                    path.with_suffix("").mkdir(parents=True, exist_ok=True)
                    path.write_bytes(b"")
            self._files.append(VTKFile(str(path), comm=comm, adaptive=True))
        return self._files[index]


def _view(function: Function, name: str, mesh: Mesh) -> Function:
    """Under another name. A number becomes a uniform function."""
    if is_parameter(function):
        return Function(FunctionSpace(mesh, "DG", 0), name=name).assign(float(function))
    return Function(function.function_space(), val=function.dat, name=name)


class WriteCheckpoint(Callback):
    """Replace a checkpoint, on the schedule and when a run ends.

    Parameters
    ----------
    path
        The file, which ``Checkpoint`` reads.
    every, times
        The schedule, as for ``Callback``.
    functions
        Further ``Function``s to save, by name.

    Examples
    --------
    >>> stepper.run(100.0, callbacks=[WriteCheckpoint("run.h5", every=10)])
    """

    def __init__(
        self, path: FilePath, *, every: float | None = None, times: Times = None, functions: NamedFunctions = None
    ) -> None:
        super().__init__(self.finish, every=every, times=times)
        self._path, self._functions = path, functions

    def finish(self, stepper: Running) -> None:
        stepper.save(self._path, self._functions)


class Schedule:
    """All the callbacks of one run."""

    def __init__(
        self, stepper: Running, callbacks: Iterable[Action] | Action | None, prepare: Callable[[], None]
    ) -> None:
        """``prepare`` comes before any callback."""
        self._stepper, self._prepare = stepper, prepare
        actions = [callbacks] if callable(callbacks) else callbacks or ()
        wrapped = [action if isinstance(action, Callback) else Callback(action) for action in actions]
        # A checkpoint comes last, so that all else has been done for its time.
        self._callbacks = sorted(wrapped, key=lambda callback: isinstance(callback, WriteCheckpoint))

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
            self._prepare()
            callback(self._stepper)
            callback.served = (weakref.ref(self._stepper), t)

    def finish(self, t: float) -> None:
        for callback in self._callbacks:
            if not callback.is_due(t):
                callback.finish(self._stepper)
            callback.close(self._stepper)
