"""One backward Euler step of a whole model: by the paper's linear solves, or else by Newton's method."""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.balance import Fluxes
from ..discrete.completion import Completion
from ..discrete.equations import Equations, Unknowns
from ..discrete.point import Point
from ..discrete.system import Lagging, System
from ..errors import ConvergenceError, DomainError, PositivityError
from ..solvers.newton import newton_options
from ..solvers.options import SolverOptions
from ..support.arrays import Array
from ..support.duals import value_of
from ..support.parallel import anywhere, largest
from .linear_step import LinearStep
from .state import State

NEGATIVE_SOURCE = (
    "A source, an inflow or a reaction drives the density negative. Give sinks as decay=, which keeps it "
    "positive, or let them vanish with the density."
)
_RELAXATIONS, _FAILURES = 200, 30


class Solved(NamedTuple):
    densities: Array
    fluxes: list[Fluxes]


class Start(NamedTuple):
    """For a step that starts from other densities than the state's, and ends so far ahead of the state."""

    densities: Array
    ahead: float


class ImplicitSolver:
    def __init__(self, system: System, options: SolverOptions, keeps_steps: bool = True) -> None:
        self.system, self._options, self.complete = system, options, Completion(system)
        is_reused = keeps_steps and not (system.terms or system.is_reconstructed)
        self.species = [
            LinearStep(species, options, is_reused and not species.holds_time) for species in system.species
        ]
        self._newton_options = newton_options(options)
        self._unknowns: dict[tuple[int, ...], Unknowns] = {}
        self._last: tuple[Unknowns, Point] | None = None
        self._linear_solves = 0

    @property
    def solves(self) -> int:
        return self._linear_solves + sum(unknowns.newton.iterations for unknowns in self._unknowns.values())

    @property
    def ksp(self) -> PETSc.KSP:
        return self._last[0].newton.preconditioner.ksp if self._last else self.species[0].linear.inverse.ksp

    def unknowns(self, lagging: Lagging | None) -> Unknowns | None:
        """None if the step is linear."""
        system, shares = self.system, dict(zip(self.system.terms, self.system.shares(lagging)))
        fields = tuple(
            index
            for index, term in enumerate(system.fields)
            if index in system.symbols.held_fields or not term.equation.is_linear or (shares[term] and term.targets)
        )
        is_nonlinear = system.holds_state or any(species.energy for species in system.species)
        if lagging and not (fields or is_nonlinear or any(shares[term] for term in system.kernels)):
            return None
        if fields not in self._unknowns:
            self._unknowns[fields] = Unknowns(system, self._options, True, True, fields, self._newton_options)
        return self._unknowns[fields]

    def step(
        self, state: State, step: float, lagging: Lagging, of_midpoints: bool = False, start: Start | None = None
    ) -> Solved:
        """At the system's time."""
        system, unknowns, (old, ahead) = self.system, self.unknowns(lagging), start or (state.densities, step)
        if unknowns is None:
            is_guess_needed = not all(solver.linear.inverse.is_direct for solver in self.species)
            guess, point = state.guess(ahead, of_midpoints) if is_guess_needed else old, Point(system.places, old)
            point.profiles = system.profiles(lagging)
            self._linear_solves += 1
            fluxes = [
                solve(point, felt, step, row) for solve, felt, row in zip(self.species, system.lagged(lagging), guess)
            ]
            return Solved(
                np.stack([own.density for own in fluxes]) if len(old) > 1 else fluxes[0].density[None], fluxes
            )

        equations = Equations(unknowns, Point(system.places, old), step, lagging)
        point = self._from_last_solution(equations, state, ahead, of_midpoints) or self.solve(
            equations, self.complete(state.densities, with_surfaces=False)
        )
        self._last = unknowns, point
        if not of_midpoints:
            self.complete.adopt(point)
        return Solved(np.asarray(point.densities), [balance.fluxes for balance in equations.balances])

    def _from_last_solution(self, equations: Equations, state: State, ahead: float, of_midpoints: bool) -> Point | None:
        if not (state.past and self._last and self._last[0] is equations.unknowns):
            return None
        old, last = state.densities, self._last[1]
        # A front is not smooth in time.
        has_front = any(species.is_degenerate for species in self.system.species) and anywhere(
            self.system.graph.comm, (old <= 1e-12 * largest(self.system.graph.comm, old)).any()
        )
        for guess in [np.maximum(state.guess(ahead, of_midpoints), old / 2)] * (not has_front) + [old]:
            try:
                return equations.solve(Point(last.places, guess, last.surfaces, last.fields))
            except DomainError:
                continue
            except ConvergenceError:
                break
        return None

    def solve(self, equations: Equations, guess: Point) -> Point:
        """Where Newton's method fails, the step's own equations are relaxed in a pseudo-time until it succeeds.

        Unlike a sequence of ever longer steps, that also gets past a fold in the solutions.
        """
        try:
            return equations.solve(guess)
        except ConvergenceError as error:
            failure = error
        require_no_drain(equations)
        step, old, lag, failures = equations.step, equations.start.densities, equations.step / 10, 0
        for _ in range(_RELAXATIONS):
            # Adding (ρ - guess) / lag to the residual gives a shorter step from a mean of the two densities.
            shorter = 1 / (1 / step + 1 / lag)
            start = Point(guess.places, shorter / step * np.asarray(old) + shorter / lag * np.asarray(guess.densities))
            attempt = equations if lag > 30 * step else Equations(equations.unknowns, start, shorter, equations.lagging)
            try:
                guess, lag = attempt.solve(guess), 3 * lag
            except ConvergenceError:
                require_no_drain(attempt)
                failures, lag = failures + 1, min(lag, step) / 10
                if failures > _FAILURES:
                    break
                continue
            if attempt is equations:
                return guess
        raise ConvergenceError(f"The step could not be solved. {failure} Try a shorter step.")


def require_no_drain(equations: Equations) -> None:
    """After a failure, tell a sink that goes on in an empty cell from other causes."""
    system, comm = equations.system, equations.graph.comm
    for balance, old in zip(equations.balances, np.asarray(equations.start.densities)):
        density, source, _, inflow, _ = balance.fluxes
        gain = value_of(system.places.sum_by_cell(inflow)) + (0.0 if source is None else source)
        size = max(largest(comm, density), largest(comm, old))
        is_overdrawn = old + equations.step * gain / system.graph.volumes < -1e-6 * size
        if anywhere(comm, (is_overdrawn & (density <= 1e-20 * size)).any()):
            raise PositivityError(NEGATIVE_SOURCE)
