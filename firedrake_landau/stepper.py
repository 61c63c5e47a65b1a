"""The stepper: the user's handle on a model, a scheme, a clock and the densities."""

import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape

from .discrete import diagnostics
from .discrete.balance import Fluxes, balances_at, rate_of_change
from .discrete.forcing import Forcing
from .discrete.point import Point
from .discrete.system import Densities, System
from .errors import AccuracyWarning, InputError, StepError
from .expressions import is_parameter
from .geometry.density import values_of
from .geometry.tags import Ids
from .model.species import Mixture, Model
from .output import checkpoint
from .output.callbacks import SAME_TIME, Schedule
from .output.history import History
from .output.progress import progress_bar, show_progress
from .solvers.options import SolverOptions
from .stepping.control import step_control
from .stepping.doubts import Doubts
from .stepping.implicit import ImplicitSolver
from .stepping.limiter import LimiterReport
from .stepping.schemes import Scheme, Step
from .stepping.state import State
from .stepping.stopping import Stopping
from .support import internals
from .support.arrays import Array
from .support.parallel import agreed, largest, require, smallest

_STEP = PETSc.Log.Event("LandauStep")
_Assignments = Sequence[tuple[firedrake.Constant, float]]


class Stepper:
    """Advances ``rho`` in place. For a ``Mixture``, ``rho`` is a list with a function for each species.

    ``t`` and ``dt`` are the caller's ``Constant``s or Real-space ``Function``s. ``face_value`` is
    "harmonic" (Scharfetter-Gummel), "reconstructed" (second order where drift dominates) or "pointwise"
    (the paper's). ``solver_parameters`` is a dictionary of PETSc options, "direct" or "iterative".
    """

    def __init__(
        self,
        model: Model | Mixture,
        scheme: Scheme,
        t: firedrake.Constant,
        dt: firedrake.Constant,
        rho: Densities,
        *,
        face_value: str = "harmonic",
        solver_parameters: Mapping[str, Any] | str | None = None,
        options_prefix: str | None = None,
    ) -> None:
        if not isinstance(scheme, Scheme):
            raise InputError(f"The scheme must be an instance such as FirstOrder() or SecondOrder(), not {scheme!r}.")
        for name, value in (("t", t), ("dt", dt)):
            if not is_parameter(value) or value.ufl_shape:
                raise InputError(
                    f"{name} must be a scalar Constant or Real-space Function, not {type(value).__name__}: "
                    f"write {name} = Constant(...), so that both you and the stepper can change it."
                )
        if t is dt:
            raise InputError("t and dt must be two different Constants.")
        self.scheme, self.t, self.dt = scheme, t, dt
        self._options, self._face_value = SolverOptions(solver_parameters, options_prefix), face_value
        self._resumed: State | None = None
        self._earlier_solves = 0
        self._bind(model, rho)

    def _bind(self, model: Model | Mixture, rho: Densities, state_for: Callable[[System], State] | None = None) -> None:
        """Take up a model and its densities. With ``state_for``, those are overwritten."""
        system = System(model, rho, self.t, self._face_value)
        solver, self.comm = ImplicitSolver(system, self._options, self.scheme.keeps_steps), system.graph.comm
        state = state_for(system) if state_for else State(system.read(may_be_negative=self.scheme.allows_negative))
        system.set_time(self.clock()[0])
        if state_for:
            internals.write_together(system.assignments(solver.complete(state.densities, with_surfaces=False)))
            self._earlier_solves = self.solves
        else:
            solver.complete.adopt_given(state.densities)
        self.model, self.rho, self.system, self.densities = model, rho, system, system.functions
        self._solver, self._state, self._forcing = solver, state, Forcing(system)
        self._last: Step | None = None

    def _adapt(self) -> None:
        """Before each step, a chance to change the mesh."""

    def advance(self) -> None:
        """Take one step of ``dt``. ``t`` is left as it was."""
        t, dt = self.clock()
        self._adapt()
        state = self.state
        self._accept(state, self.attempt(state, t, dt), dt, t + dt)

    def run(
        self,
        until: float,
        *,
        tolerance: float | None = None,
        max_dt: float = math.inf,
        callbacks: Sequence[Callable[["Stepper"], Any]] | Callable[["Stepper"], Any] = (),
        stop_when: Callable[["Stepper"], bool] | None = None,
        stop_when_steady: float | None = None,
        stop_at_collapse: bool = False,
        progress: bool | None = None,
    ) -> History:
        """Step to exactly ``until``, moving ``t``, and return the history.

        With a ``tolerance``, steps up to ``max_dt`` are chosen to keep the relative l1 error of each
        below it; ``dt`` is the first to try and ends as the next. ``callbacks`` are functions of the
        stepper, called after each step, or ``Callback``, ``WriteVTK`` and ``WriteCheckpoint`` on a
        schedule. The run ends early when ``stop_when(stepper)`` is true, when ρ changes at a relative
        rate below ``stop_when_steady``, or at collapse to the mesh's scale; ``history.reason`` says which.
        The progress bar is by default shown only on a terminal.
        """
        until, start = agreed(self.comm, float(until), "until"), self.clock()[0]
        stopping = Stopping(stop_when and (lambda: stop_when(self)), stop_when_steady, stop_at_collapse)
        if not until >= start - SAME_TIME * abs(start) or (until == math.inf and not stopping.is_possible):
            raise InputError(f"until must be a finite time no earlier than t = {start}, not {until}.")
        control = step_control(self.attempt, self._solver, self._forcing, self.scheme, tolerance, max_dt)
        schedule, history, solves, t = Schedule(self, callbacks), History(self.comm), self.solves, start
        self._publish(self.state, self._last, t)
        doubts = Doubts(self.system)
        self._record(history, doubts, t, 0.0, True)
        schedule.start(t, is_resumed=self._resumed is self.state and bool(self.state.past))
        with progress_bar(start, until, progress, self.comm.rank == 0) as bar:
            while t + SAME_TIME * abs(t) < until and history.reason == "time":
                self._adapt()
                if doubts.system is not self.system:
                    history.rejected += control.rejected
                    control = step_control(self.attempt, self._solver, self._forcing, self.scheme, tolerance, max_dt)
                    doubts = Doubts(self.system)
                state, is_changed = self.state, self._forcing.was_changed()
                advance = control.step_towards(schedule.next_stop(t, until), state, *self.clock(), is_changed)
                clock = [(self.t, advance.reached), (self.dt, advance.next_dt)]
                self._accept(advance.state, advance.step, advance.dt, advance.reached, clock)
                is_disturbed = history.steps > 0 and (is_changed or not state.past)
                self._record(history, doubts, advance.reached, advance.reached - t, is_disturbed)
                schedule.call(advance.reached)
                t = float(self.t)
                history.reason = stopping.reason(self._solver, self._forcing, self.state, t, until)
                show_progress(bar, t, min(t, until) - start)
        schedule.finish(t)
        history.solves, history.rejected = self.solves - solves, history.rejected + control.rejected
        return history

    def mass(self, species: int | None = None) -> float:
        """The mass of all species, or of one."""
        densities = self.state.densities
        return self.system.graph.integrate(densities if species is None else densities[species])

    def minimum(self) -> float:
        return smallest(self.comm, self.state.densities)

    def free_energy(self) -> float:
        """∫ H(ρ) + Vρ + ρ W∗ρ / 2, summed over species, plus the joint energy and that of the fields.

        It is NaN for a model that has none: with forces that are not reciprocal, a ``potential`` that holds a
        density or a field, or a nonlinear field that acts on the species.
        """
        return diagnostics.free_energy(self.system, self._now())

    def dissipation(self) -> float:
        """The rate at which the present state's fluxes lower the free energy."""
        return diagnostics.dissipation(self.system, self.point())

    def outflow(self, ids: Ids, species: int | None = None) -> float:
        """Mass leaving through these boundaries in unit time, as the last step computed it, surface reactions included.

        Before the first step, and after the density has been changed, it is the present state's. So is the
        flux through a ``Membrane``, which counts towards the region of the higher id.
        """
        leaving = diagnostics.outflow(self.system, self._fluxes(species), self.system.graph.boundary_faces(ids))
        if not any(own.membranes for own in self.system.species):
            return leaving
        return leaving + diagnostics.through_membranes(self.system, self.point(), ids, species)

    def budget(self, species: int | None = None) -> diagnostics.Budget:
        """The source, decay and outflow of the last step, each as mass in unit time. Reactions count too."""
        return diagnostics.budget(self.system, self._fluxes(species))

    def rhs(self, rho: Densities | None = None) -> Densities:
        """The semi-discrete dρ/dt at the time ``t``, for ``rho`` or the stepper's own density, of either sign."""
        system = self.system
        if rho is None:
            densities = system.read(self._state.densities, may_be_negative=True)
        else:
            functions = system.functions_in(rho)
            densities = np.stack([values_of(function, may_be_negative=True) for function in functions])
            system.require_own_mesh(functions)
        system.set_time(self._time())
        return system.as_functions(rate_of_change(system, balances_at(system, self._solver.complete(densities))))

    def positivity_bound(self) -> float:
        """The longest next step that is sure to stay non-negative without the limiter or negative sources."""
        return self.scheme.positivity_bound(self._solver, self.state, *self.clock())

    def save(self, path: str | os.PathLike[str], functions: Mapping[str, firedrake.Function] | None = None) -> None:
        """Write a checkpoint, with any further ``functions`` by name. ``Checkpoint(path)`` opens it."""
        checkpoint.write(path, self.system, self.state, *self.clock(), functions or {})

    def resume(self, saved: checkpoint.Checkpoint) -> None:
        """Take the densities, ``t``, ``dt`` and the memory of earlier steps from a checkpoint."""
        self._publish(saved.state_for(self.system), None, saved.time, [(self.t, saved.time), (self.dt, saved.step)])
        self._resumed = self._state

    @property
    def limiter_report(self) -> LimiterReport:
        """What the limiter did in the last step."""
        return LimiterReport() if self._last is None else self._last.limiter

    @property
    def ksp(self) -> PETSc.KSP:
        """The linear solver: the first species', or that of a coupled system.

        The default solver replaces it when it changes method."""
        return self._solver.ksp

    @property
    def solves(self) -> int:
        """The number of implicit solves so far, those of rejected steps and Newton iterations included."""
        return self._earlier_solves + self._solver.solves

    @property
    def state(self) -> State:
        """The present state. Its memory is dropped if the user has changed the density."""
        densities = self.system.read(self._state.densities, self.scheme.allows_negative)
        if densities is not self._state.densities:
            self._state, self._last = State(densities), None
        return self._state

    def point(self) -> Point:
        """The present densities with their fields."""
        return self._solver.complete(self._now(), with_surfaces=False)

    def clock(self) -> tuple[float, float]:
        t, dt = (
            agreed(self.comm, float(value.dat.data_ro[0]), name) for value, name in ((self.t, "t"), (self.dt, "dt"))
        )
        if not math.isfinite(t):
            raise InputError(f"t must be finite, not {t}.")
        if not 0 < dt < math.inf:
            raise InputError(f"dt must be positive and finite, not {dt}.")
        return t, dt

    def attempt(self, state: State, t: float, dt: float) -> Step:
        if annotate_tape():
            warnings.warn(
                "The stepper is not recorded for firedrake.adjoint; use form().", AccuracyWarning, stacklevel=3
            )
        with _STEP:
            step = self.scheme.step(self._solver, state, t, dt)
            require(self.comm, np.isfinite(step.densities).all(), "The step overflowed.", StepError)
        return step

    def _time(self) -> float:
        return float(self.t.dat.data_ro[0])

    def _now(self) -> Array:
        """The densities, with the system's clock set to the user's."""
        self.system.set_time(self._time())
        return self.state.densities

    def _accept(self, state: State, step: Step, dt: float, t: float, clock: _Assignments = ()) -> None:
        if step.caveat:
            warnings.warn(step.caveat, AccuracyWarning, stacklevel=3)
        self._publish(state.advanced(step.densities, dt), step, t, clock)

    def _publish(self, state: State, step: Step | None, t: float, clock: _Assignments = ()) -> None:
        """Give the user the densities, their fields at the time ``t`` and the clock: all of them, or none."""
        self.system.set_time(t)
        assignments = self.system.assignments(self._solver.complete(state.densities, with_surfaces=False))
        internals.write_together([*assignments, *clock])
        self._state, self._last = state, step

    def _record(self, history: History, doubts: Doubts, t: float, dt: float, is_disturbed: bool) -> None:
        system, densities = self.system, self._now()
        masses = [system.graph.integrate(row) for row in densities]
        point, energy = (
            self._solver.complete(densities, with_surfaces=False),
            diagnostics.free_energy(system, densities),
        )
        doubts.review(point, energy, dt, is_disturbed)
        history.append(
            time=t,
            dt=dt,
            mass=sum(masses),
            minimum=smallest(system.graph.comm, densities),
            maximum=largest(system.graph.comm, densities),
            free_energy=energy,
            dissipation=diagnostics.dissipation(system, point),
            **{f"mass_{index}": mass for index, mass in enumerate(masses) if system.is_mixture},
            **self._outflows(),
        )

    def _outflows(self) -> dict[str, float]:
        try:
            fluxes = self._fluxes(None) if self.system.open_boundaries else None
        except (StepError, InputError):
            fluxes = None  # Data may be singular at the very start, where no scheme needs it.
        return diagnostics.outflows(self.system, fluxes)

    def _fluxes(self, species: int | None) -> list[Fluxes]:
        densities = self._now()
        if self._last is None:
            fluxes = [balance.fluxes for balance in balances_at(self.system, self._solver.complete(densities))]
        else:
            fluxes = self._last.fluxes
        return fluxes if species is None else [fluxes[species]]
