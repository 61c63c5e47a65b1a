"""One implicit step of all species, with some of their potentials taken at the new densities."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..discrete.system import Data, Fluxes, System
from ..errors import ConvergenceError
from ..solvers import krylov
from ..solvers.options import SolverOptions
from ..stepping.state import State
from ..support.arrays import Array, Blend
from .feedback import Feedback, Weighted, norm_weights
from .species import Solved, SpeciesSolver

_NEWTON = {
    "snes_atol": 1e-11,
    "snes_rtol": 0.0,
    "snes_stol": 1e-14,
    "snes_max_it": 25,
    "snes_divergence_tolerance": 1e30,
    "snes_max_linear_solve_fail": 100,
    "snes_linesearch_type": "bt",
    "snes_linesearch_order": 2,
    "snes_linesearch_maxlambda": 1.0,
    "snes_ksp_rtol": 1e-5,
    "snes_ksp_max_it": 240,
}
_ATTEMPTS = 60


class _SelfConsistency:
    """The equation: trial densities = the step's result in their potential.

    The result comes from the usual M-matrix solve, so it is positive and has the right mass
    whatever the trial is.
    """

    def __init__(
        self, solve: Callable[[Array], list[Solved]], feedback: Feedback, terms: Weighted, weights: Array
    ) -> None:
        self._solve, self._feedback, self._terms, self.weights = solve, feedback, terms, weights

    def residual(self, unknown: Array) -> Array:
        self.steps = self._solve(unknown / self.weights)
        return unknown - self.weights * np.stack([solved.fluxes.density for solved in self.steps])

    def linearise(self, unknown: Array) -> tuple[krylov.Operator, krylov.Operator]:
        feedback, weights = self._feedback, self.weights
        feedback.linearise(self.steps, self._terms)
        return (lambda v: v - weights * feedback(v / weights), lambda v: weights * feedback.precondition(v / weights))


class ImplicitSolver:
    def __init__(self, system: System, options: SolverOptions) -> None:
        self._system = system
        is_reused = not (system.terms or any(species.energy for species in system.species))
        self.species = [SpeciesSolver(species, options, is_reused) for species in system.species]
        self._newton_options = options.nonlinear_manager(_NEWTON)
        self._feedback = Feedback(system)
        self.steps_solved = 0

    def guess(self, state: State, ahead: float, of_midpoints: bool = False) -> Array:
        """A starting point, if the solvers need one."""
        if any(solver.transport.energy for solver in self.species):
            return state.densities  # A front is not smooth in time.
        is_needed = not all(solver.linear.inverse.is_direct for solver in self.species)
        return state.guess(ahead, of_midpoints) if is_needed else state.densities

    def step(
        self, data: Sequence[Data], step: float, old: Array, guess: Array, blend: Blend, share: float = 0.0
    ) -> list[Fluxes]:
        """Implicit fields see the new densities. Other terms see ``share`` of them, and the rest of ``blend``."""
        system = self._system
        shares = [(1.0 if term.is_implicit else share, term) for term in system.terms]
        known = [term.potentials([((1 - own) * weight, past) for weight, past in blend]) for own, term in shares]
        unknown = [(own, term) for own, term in shares if own]

        def solve(step: float, trial: Array) -> list[Solved]:
            parts = known + [own * term.linear_part(trial) for own, term in unknown]
            forces = system.forces(sum(parts[1:], parts[0]) if parts else None)
            self.steps_solved += 1
            return [
                solver.step(own, own_forces, step, start, near)
                for solver, own, own_forces, start, near in zip(self.species, data, forces, old, trial)
            ]

        steps = self._self_consistent(solve, unknown, step, old) if unknown else solve(step, guess)
        return [solved.fluxes for solved in steps]

    def _self_consistent(
        self, solve: Callable[[float, Array], list[Solved]], terms: Weighted, step: float, old: Array
    ) -> list[Solved]:
        """Newton-Krylov. If it fails, solutions for shorter steps lead up to the one wanted."""
        comm = self._system.graph.comm
        reached, attempt, guess, failure = 0.0, step, old, None
        for _ in range(_ATTEMPTS):
            weights = norm_weights(self._system, guess)
            equation = _SelfConsistency(partial(solve, attempt), self._feedback, terms, weights)
            try:
                solution = krylov.newton(comm, equation, guess * weights, self._newton_options)
                equation.residual(solution)
            except ConvergenceError as error:
                failure = failure or error
                if attempt < 1e-12 * step:
                    break
                if reached and attempt < 1.1 * reached:
                    # Past a fold, only relaxation finds the other branch.
                    attempt = min(step, 2 * attempt)
                    guess = self._relaxed(equation, guess)
                else:
                    attempt = np.sqrt(reached * attempt) if reached else attempt / 30
                continue
            if attempt == step:
                return equation.steps
            reached, attempt, guess = attempt, min(step, 8 * attempt), solution / weights
        raise failure or ConvergenceError("The nonlinear solve did not converge. Try a shorter step.")

    def _relaxed(self, equation: _SelfConsistency, guess: Array) -> Array:
        unknown = guess * equation.weights
        for _ in range(100):
            unknown = unknown - equation.residual(unknown) / 2
        return unknown / equation.weights
