"""The loop behind ``Stepper.run``."""

import math
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from .discrete import diagnostics
from .errors import InputError
from .output.callbacks import SAME_TIME, Callback
from .output.history import History
from .stepping import stopping
from .stepping.control import AdaptiveSteps, FixedSteps
from .support import internals
from .support.parallel import agreed, anywhere, largest, smallest

if TYPE_CHECKING:
    from .stepper import Stepper


def _progress_bar(start: float, until: float, is_wanted: bool | None, is_root: bool) -> tqdm:
    # Under mpiexec a rank's standard error is a pipe even when the user is at a terminal.
    is_terminal = sys.stderr.isatty() or ("OMPI_COMM_WORLD_SIZE" in os.environ and _launcher_has_terminal())
    return tqdm(
        total=until - start if math.isfinite(until) else None,
        disable=not is_root or not (is_terminal if is_wanted is None else is_wanted),
        # A log gets a line or two, not one for each refresh.
        mininterval=0.2 if is_terminal else 600,
        maxinterval=10 if is_terminal else 600,
        miniters=0,
        bar_format=("{l_bar}{bar}| {elapsed}<{remaining}" if math.isfinite(until) else "{elapsed}") + "{postfix}",
    )


def _launcher_has_terminal() -> bool:
    return os.path.realpath(f"/proc/{os.getppid()}/fd/2").startswith(("/dev/pts/", "/dev/tty"))


class Run:
    def __init__(
        self,
        stepper: "Stepper",
        until: float,
        tolerance: float | None,
        max_dt: float,
        callbacks: Any,
        stop_when: Callable[["Stepper"], bool] | None,
        steady_rate: float | None,
        stop_at_collapse: bool,
    ) -> None:
        self._stepper, self._until = stepper, agreed(stepper.comm, float(until), "until")
        self._stop_when, self._steady_rate, self._stop_at_collapse = stop_when, steady_rate, stop_at_collapse
        t = stepper.clock()[0]
        can_stop = stop_when is not None or steady_rate is not None or stop_at_collapse
        if not self._until >= t - SAME_TIME * abs(t) or (self._until == math.inf and not can_stop):
            raise InputError(f"until must be a finite time no earlier than t = {t}, not {self._until}.")
        if tolerance is not None and not 1e-13 <= tolerance < 1:
            raise InputError(f"The tolerance must lie between 1e-13 and 1, not {tolerance}.")
        if not max_dt > 0 or (tolerance is None and max_dt < math.inf):
            raise InputError("max_dt must be positive, and needs a tolerance.")
        if isinstance(steady_rate, bool) or not (steady_rate is None or steady_rate > 0):
            raise InputError("stop_when_steady must be a positive rate, such as 1e-8.")
        self._control = FixedSteps(stepper) if tolerance is None else AdaptiveSteps(stepper, tolerance, max_dt)
        callbacks = [callbacks] if callable(callbacks) else callbacks
        self._callbacks = [item if isinstance(item, Callback) else Callback(item) for item in callbacks]
        self._history = History(stepper.comm)

    def execute(self, progress: bool | None) -> History:
        stepper, history, until = self._stepper, self._history, self._until
        start = t = float(stepper.t)
        solves = stepper.solves
        stepper.system.publish(stepper.state.densities)
        self._record(t, 0.0)
        self._call([callback for callback in self._callbacks if callback.is_scheduled], t)
        with _progress_bar(start, until, progress, stepper.comm.rank == 0) as bar:
            while t + SAME_TIME * abs(t) < until and history.reason == "time":
                target = min([until, *(callback.next_time(t) for callback in self._callbacks)])
                reached = self._control.step_towards(until if target + SAME_TIME * abs(target) >= until else target)
                internals.set_parameter(stepper.t, reached)
                self._record(reached, reached - t)
                self._call(self._callbacks, reached)
                history.reason = self._reason()
                t = float(stepper.t)
                if not bar.disable:
                    bar.set_postfix_str(f"t = {t:.6g}", refresh=False)
                    bar.update(min(t, until) - start - bar.n)
        for callback in self._callbacks:
            if not callback.is_due(t):
                callback.finish(stepper)
        history.solves, history.rejected = stepper.solves - solves, self._control.rejected
        return history

    def _call(self, callbacks: list[Callback], t: float) -> None:
        for callback in callbacks:
            if callback.is_due(t):
                callback(self._stepper)

    def _record(self, t: float, dt: float) -> None:
        system, densities = self._stepper.system, self._stepper.state.densities
        masses = [system.graph.integrate(row) for row in densities]
        self._history.append(
            time=t,
            dt=dt,
            mass=sum(masses),
            minimum=smallest(system.graph.comm, densities),
            maximum=largest(system.graph.comm, densities),
            free_energy=diagnostics.free_energy(system, densities),
            dissipation=diagnostics.dissipation(system, densities),
            **{f"mass_{index}": mass for index, mass in enumerate(masses) if system.is_mixture},
        )

    def _reason(self) -> str:
        stepper, graph = self._stepper, self._stepper.system.graph
        if self._stop_when is not None and anywhere(graph.comm, self._stop_when(stepper)):
            return "condition"
        if self._steady_rate is not None and stopping.relative_rate(graph, stepper.state) <= self._steady_rate:
            return "steady"
        if self._stop_at_collapse and stopping.has_collapsed(graph, stepper.state):
            return "collapse"
        return "time"
