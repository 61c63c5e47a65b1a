"""The stepper: the user's handle on a model, a scheme, a clock and the densities."""

import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack

import firedrake
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape
from ufl.core.expr import Expr

from .adjoint.calls import Taping
from .adjoint.readings import without_derivative
from .adjoint.steps import Steps
from .discrete import Density, Rho, State, System, balances_at, rate_of_change
from .discrete.algebraic import AlgebraicSolver
from .discrete.balance import MassRates
from .errors import AccuracyWarning, InputError, StepError
from .expressions import is_parameter
from .expressions.symbolic import Coefficient, as_expression
from .geometry.tags import Ids
from .model.species import Mixture, Model
from .output import checkpoint, diagnostics
from .output.callbacks import SAME_TIME, Schedule
from .output.history import History
from .output.progress import progress_bar, show_progress
from .solvers import SolverOptions
from .stepping.control import Advance, step_control
from .stepping.implicit import ImplicitSolver
from .stepping.levels import TimeLevels
from .stepping.limiter import LimiterReport
from .stepping.schemes import Scheme, Step
from .stepping.stopping import Stopping
from .support import Array, internals
from .support.arguments import as_number
from .support.parallel import agreed, largest, require, smallest
from .terms.accuracy import AccuracyChecks
from .terms.build import system_of
from .terms.membranes import MembraneTerm
from .terms.probe import Probe

_STEP = PETSc.Log.Event("LandauStep")
_MOST_PROBES = 8  # Each expression that was evaluated keeps a system of its own.
_Assignments = Sequence[tuple[firedrake.Constant, float]]


class Stepper:
    """Advances ``rho`` in place. For a ``Mixture``, ``rho`` is a list with a function for each species.

    Parameters
    ----------
    model
        The equations.
    scheme
        Such as ``FirstOrder()`` or ``BDF()``.
    t, dt
        The caller's ``Constant``s or Real-space ``Function``s.
    rho
        DG0 functions, as from ``cell_average``, on the mesh or on a ``Submesh`` of it; or Real-space functions.
    face_value
        "harmonic" (Scharfetter-Gummel), "reconstructed" (second order where drift dominates) or "pointwise" (the
        paper's).
    solver_parameters, options_prefix
        A dictionary of PETSc options, "direct" or "iterative"; and their prefix on the command line.

    Examples
    --------
    >>> stepper = Stepper(Model(potential=x[0]), BDF(), Constant(0.0), Constant(0.01), rho)
    >>> history = stepper.run(until=1.0, tolerance=1e-5)
    """

    def __init__(
        self,
        model: Model | Mixture,
        scheme: Scheme,
        t: firedrake.Constant,
        dt: firedrake.Constant,
        rho: Rho,
        *,
        face_value: str | None = "harmonic",
        solver_parameters: Mapping[str, object] | str | None = None,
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
        self._resumed: TimeLevels | None = None
        self._earlier_solves = 0
        self._bind(model, rho)

    def _bind(self, model: Model | Mixture, rho: Rho, state_for: Callable[[System], TimeLevels] | None = None) -> None:
        """Take up a model and its densities. With ``state_for``, those are overwritten."""
        system = system_of(model, rho, self.t, self._face_value)
        solver, self.comm = ImplicitSolver(system, self._options, self.scheme.keeps_steps), system.comm
        state = state_for(system) if state_for else TimeLevels(system.read(may_be_negative=self.scheme.allows_negative))
        system.set_time(self.clock()[0])
        if state_for:
            internals.write_together(system.assignments(solver.solve_algebraic(state.densities, visible_only=True)))
            self._earlier_solves = self.solves
        else:
            for term in system.algebraic:
                term.adopt_given(system.state(state.densities))
        self.model, self.rho, self.system, self.densities = model, rho, system, system.functions
        self._solver, self._state = solver, state
        self._open_boundaries = diagnostics.open_boundaries(system)
        self._last: Step | None = None
        self._steps = Steps(Taping(system, self._options), rho, (self.t, self.dt), self.scheme.order > 1)
        self._probes: dict[Expr, tuple[System, AlgebraicSolver]] = {}

    def advance(self) -> None:
        """Take one step of ``dt``. ``t`` is left as it was."""
        t, dt = self.clock()
        try:
            self._take(lambda state: Advance(state, self.attempt(state, t, dt), dt, t + dt, dt), moves_clock=False)
        finally:
            self._flush()

    def run(
        self,
        until: float,
        *,
        tolerance: float | None = None,
        max_dt: float | None = math.inf,
        callbacks: Sequence[Callable[["Stepper"], object]] | Callable[["Stepper"], object] | None = (),
        stop_when: Callable[["Stepper"], bool] | None = None,
        stop_when_steady: float | None = None,
        stop_at_collapse: bool = False,
        progress: bool | None = None,
    ) -> History:
        """Step to exactly ``until``, moving ``t``, and return the history.

        Parameters
        ----------
        tolerance, max_dt
            Steps up to ``max_dt`` are chosen to keep the relative l1 error of each below the tolerance. ``dt`` is the
            first to try, and ends as the next. Without a tolerance, all steps are ``dt``.
        callbacks
            Functions of the stepper, called after each step; or ``Callback``, ``WriteVTK`` and ``WriteCheckpoint``
            on a schedule.
        stop_when, stop_when_steady, stop_at_collapse
            The run ends early when ``stop_when(stepper)`` is true, when ρ changes at a relative rate below
            ``stop_when_steady``, or at collapse to the mesh's scale. ``history.reason`` says which.
        progress
            By default the bar is shown only on a terminal.
        """
        until, start = agreed(self.comm, as_number(until, "until"), "until"), self.clock()[0]
        tolerance, max_dt = tolerance and as_number(tolerance, "tolerance"), as_number(max_dt, "max_dt", math.inf)

        def is_stopped() -> bool:
            self._flush()
            return bool(stop_when and stop_when(self))

        stopping = Stopping(stop_when and is_stopped, stop_when_steady, stop_at_collapse)
        if not until >= start - SAME_TIME * abs(start) or (until == math.inf and not stopping.is_possible):
            raise InputError(f"until must be a finite time no earlier than t = {start}, not {until}.")
        control = step_control(self.attempt, self._solver, self.scheme, tolerance, max_dt, until)
        schedule, history, solves, t = Schedule(self, callbacks, self._flush), History(self.comm), self.solves, start
        self._begin()
        try:
            self._publish(self.state, self._last, t)
        finally:
            self._flush()
        checks = AccuracyChecks(self.system)
        self._record(history, checks, t, 0.0, None, True)
        schedule.start(t, is_resumed=self._resumed is self.state and bool(self.state.past))
        solver, is_disturbed = self._solver, False

        def propose(state: TimeLevels) -> Advance:
            nonlocal control, solver, is_disturbed
            if solver is not self._solver:
                history.rejected += control.rejected
                solver = self._solver
                control = step_control(self.attempt, solver, self.scheme, tolerance, max_dt, until)
            is_changed = solver.forcing.was_changed()
            is_disturbed = history.steps > 0 and (is_changed or not state.past)
            return control.step_towards(schedule.next_stop(t, until), state, *self.clock(), is_changed)

        with progress_bar(start, until, progress, self.comm.rank == 0) as bar, ExitStack() as at_exit:
            at_exit.callback(self._flush)
            while t + SAME_TIME * abs(t) < until and history.reason == "time":
                advance = self._take(propose, moves_clock=True, tolerance=tolerance)
                if checks.system is not self.system:
                    checks = AccuracyChecks(self.system)
                self._record(history, checks, advance.reached, advance.reached - t, advance.energy, is_disturbed)
                schedule.call(advance.reached)
                t = self._time()
                if stopping.is_possible:
                    history.reason = stopping.reason(self._solver, self.state, t, until)
                show_progress(bar, t, min(t, until) - start)
        schedule.finish(t)
        history.solves, history.rejected = self.solves - solves, history.rejected + control.rejected
        return history

    @without_derivative
    def mass(self, species: int | None = None) -> float:
        """The mass of all species, or of one."""
        masses = self.system.densities.masses(self.state.densities)
        return float(np.sum(masses if species is None else masses[species]))

    @without_derivative
    def minimum(self) -> float:
        return self._extremes(self.state.densities)[0]

    @without_derivative
    def free_energy(self) -> float:
        """∫ H(ρ) + Vρ + ρ W∗ρ / 2, summed over species, plus the joint energy and that of the fields.

        It is NaN for a model that has none: with forces that are not reciprocal, a ``potential`` that depends on
        the unknowns, or a nonlinear field that acts on the species.
        """
        return self.system.free_energy(self._now())

    @without_derivative
    def dissipation(self) -> float:
        """The rate at which the present state's fluxes lower the free energy."""
        return self.system.dissipation(self.point())

    @without_derivative
    def outflow(self, ids: Ids, species: int | None = None) -> float:
        """Mass leaving through these boundaries in unit time, as the last step computed it, surface reactions included.

        Before the first step, and after the density has been changed, it is the present state's. So is the
        flux through a ``Membrane``, which counts towards the region of the higher id.
        """
        each = diagnostics.outflows(self.system, self._leaving(self._now()), diagnostics.faces_of(self.system, ids))
        return sum(each) if species is None else each[species]

    def budget(self, species: int | None = None) -> diagnostics.Budget:
        """The source, decay and outflow of the last step, each as mass in unit time. Reactions count too."""
        rates = self._mass_rates(self._now())
        return diagnostics.budget(self.system, rates if species is None else [rates[species]])

    def rhs(self, rho: Rho | None = None) -> Rho:
        """The semi-discrete dρ/dt at the time ``t``, for ``rho`` or the stepper's own density, of either sign."""
        system = self.system
        densities = system.read(self._state.densities, may_be_negative=True) if rho is None else system.vector_of(rho)
        system.set_time(self._time())
        result = system.as_functions(
            rate_of_change(system, balances_at(system, self._solver.solve_algebraic(densities)))
        )
        if annotate_tape():
            self._steps.taping.rate(self.rho if rho is None else rho, densities, result)
        return result

    @without_derivative
    def evaluate(self, expression: Coefficient) -> firedrake.Function | float:
        """Any coefficient at the present state: its cell averages, or a float if it is uniform in space.

        Examples
        --------
        >>> current = stepper.evaluate(flux_through(cations, 2) - flux_through(anions, 2))
        """
        expression, densities = as_expression(expression, "The expression", None), self.state.densities
        if (known := self._probes.pop(expression, None)) is None:
            system = system_of(self.model, self.rho, self.t, self._face_value, probe=expression)
            known = system, AlgebraicSolver(system)
        self._probes = dict([*self._probes.items(), (expression, known)][-_MOST_PROBES:])
        system, solve_algebraic = known
        system.set_time(self._time())
        for term in system.algebraic:
            term.adopt_given(system.state(densities))
        return system.terms_of(Probe)[0].value(solve_algebraic(densities))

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
    def state(self) -> TimeLevels:
        """The present densities and those before them, which are dropped if the user has changed the density."""
        densities = self.system.read(self._state.densities, self.scheme.allows_negative)
        if densities is not self._state.densities:
            self._state, self._last = TimeLevels(densities), None
        return self._state

    def point(self) -> State:
        """The present densities with their fields."""
        return self._solver.solve_algebraic(self._now(), visible_only=True)

    def clock(self) -> tuple[float, float]:
        """t and dt, checked to be the same on all ranks."""
        t = agreed(self.comm, self._time(), "t")
        dt = agreed(self.comm, float(self.dt.dat.data_ro[0]), "dt")
        if not math.isfinite(t):
            raise InputError(f"t must be finite, not {t}.")
        if not 0 < dt < math.inf:
            raise InputError(f"dt must be positive and finite, not {dt}.")
        return t, dt

    def attempt(self, state: TimeLevels, t: float, dt: float) -> Step:
        """A trial step from these time levels. It changes nothing of the user's."""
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

    def _take(
        self, propose: Callable[[TimeLevels], Advance], moves_clock: bool, tolerance: float | None = None
    ) -> Advance:
        """Accept the step that is proposed from the present state."""
        journal, self._solver.journal.entries = self._solver.journal, {} if self._begin() else None
        advance = propose(self.state)
        if advance.step.caveat:
            warnings.warn(advance.step.caveat, AccuracyWarning, stacklevel=3)
        clock = [(self.t, advance.reached), (self.dt, advance.next_dt)] if moves_clock else []
        self._publish(advance.levels.advanced(advance.step.densities, advance.dt), advance.step, advance.reached, clock)
        if journal.entries is not None:
            self._steps.add(advance, self._state, journal.entries, tolerance)
        return advance

    def _begin(self) -> bool:
        """Open a block for the adjoint, if it is annotating."""
        if annotate_tape():
            self.system.set_time(self._time())
            self._steps.begin(self.state)
        return annotate_tape()

    def _flush(self) -> None:
        """Put the steps on the tape, before the user's code sees the densities."""
        self._steps.flush()

    def _publish(self, state: TimeLevels, step: Step | None, t: float, clock: _Assignments = ()) -> None:
        """Give the user the densities, their fields at the time ``t`` and the clock: all of them, or none."""
        self.system.set_time(t)
        point = self._solver.solve_algebraic(state.densities, visible_only=True)
        internals.write_together([*self.system.assignments(point), *clock])
        self._state, self._last, self._point = state, step, point

    def _record(
        self, history: History, checks: AccuracyChecks, t: float, dt: float, energy: float | None, is_disturbed: bool
    ) -> None:
        """Of the state that has just been published."""
        energy = self.system.free_energy(self._point.densities) if energy is None else energy
        checks.review(self._point, energy, dt, is_disturbed)
        history.append(time=t, dt=dt, **self._diagnostics(self._point, energy))

    def _diagnostics(self, state: State, energy: float) -> dict[str, float]:
        system, masses = self.system, self.system.densities.masses(state.densities).tolist()
        try:
            leaving = self._leaving(state.densities) if self._open_boundaries else {}
        except (StepError, InputError):
            leaving = {}  # Data may be singular at the very start, where no scheme needs it.
        row = {"mass": sum(masses)}
        row["minimum"], row["maximum"] = self._extremes(state.densities)
        row["free_energy"], row["dissipation"] = energy, system.dissipation(state)
        row |= {f"mass_{index}": mass for index, mass in enumerate(masses) if system.is_mixture}
        for index, density in enumerate(system.densities):
            row |= {f"value_{index}": largest(self.comm, state[density])} if density.is_number else {}
        for name, faces in self._open_boundaries.items():
            row[f"outflow_{name}"] = sum(each := diagnostics.outflows(system, leaving, faces))
            row |= {f"outflow_{name}_{index}": outflow for index, outflow in enumerate(each) if system.is_mixture}
        return row

    def _extremes(self, densities: Array) -> tuple[float, float]:
        """Numbers do not count, unless there is nothing else."""
        blocks = [densities[density.block] for density in self.system.densities if not density.is_number]
        values = densities if len(blocks) in (0, len(self.system.densities)) else np.concatenate(blocks)
        return smallest(self.comm, values), largest(self.comm, values)

    def _mass_rates(self, densities: Array) -> list[MassRates]:
        if self._last is not None:
            return self._last.rates
        return [balance.rates for balance in balances_at(self.system, self._solver.solve_algebraic(densities)).values()]

    def _leaving(self, densities: Array) -> dict[Density, Array]:
        """What ``outflow`` adds up, for each boundary face."""
        system, crossing, rates = self.system, {}, self._mass_rates(densities)
        if system.terms_of(MembraneTerm):
            crossing = diagnostics.through_membranes(system, self._solver.solve_algebraic(densities))
        return {d: own.leaving + crossing.get(d, 0.0) for d, own in zip(system.densities, rates)}
