"""Pseudo-transient continuation: the one way to solve R(ρ) = 0 from a guess that is too poor for Newton's method.

Each iteration solves |K| (ρ − ρᵏ) / τ + R(ρ) = 0 by Newton's method, with a pseudo-time step τ that shrinks after a
failure and grows after a success. For a steady state R = −|K| dρ/dt, and for a time step it is the step's residual.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError, PositivityError, StepError
from ..support import anywhere, largest
from .equations import Equations
from .state import State

NEGATIVE_SOURCE = (
    "A source, an inflow or a reaction drives the density negative. Give sinks as decay=, which keeps it "
    "positive, or let them vanish with the density."
)
# A cell is drained if it is down to the first fraction of the largest density, and short of the second.
_EMPTY, _OVERDRAWN = 1e-20, 1e-6


class Verdict(NamedTuple):
    state: State  # to go on from
    tau: float | None  # the next step, or None if that state is the solution


class Continuation(ABC):
    def __init__(self, max_iterations: int) -> None:
        self.max_iterations, self.iterations = max_iterations, 0

    @abstractmethod
    def equations(self, state: State, tau: float) -> Equations:
        """Those of one iteration from this state."""

    @abstractmethod
    def review(self, before: State, after: State, tau: float) -> Verdict: ...

    @abstractmethod
    def shortened(self, state: State, tau: float, failure: StepError) -> float | None:
        """The step to try after a failure, or None to give up."""

    @abstractmethod
    def giving_up(self, failure: StepError | None) -> Exception:
        """The error to raise. ``failure`` is that of the last iteration, if it failed."""

    def iterate(self, state: State, tau: float) -> State:
        self.iterations += 1
        return solve_or_explain(self.equations(state, tau), state)

    def solve(self, state: State, tau: float | None) -> State:
        failure = None
        while tau is not None and self.iterations < self.max_iterations:
            try:
                new = self.iterate(state, tau)
            except StepError as error:
                failure, tau = error, self.shortened(state, tau, error)
                continue
            failure, (state, tau) = None, self.review(state, new, tau)
            if tau is None:
                return state
        raise self.giving_up(failure)


def solve_or_explain(equations: Equations, guess: State) -> State:
    """After a failure, tell a sink that goes on in an empty cell from other causes."""
    try:
        return equations.solve(guess)
    except ConvergenceError:
        comm = equations.system.comm
        for density, rates in (entry for entry in equations.rates.items() if not entry[0].is_number):
            old = equations.start[density]
            gain = density.places.sum_by_cell(rates.entering) + rates.gained
            size = largest(comm, np.maximum(rates.values, old))
            is_overdrawn = old + equations.step * gain / density.graph.volumes < -_OVERDRAWN * size
            if anywhere(comm, (is_overdrawn & (rates.values <= _EMPTY * size)).any()):
                raise PositivityError(NEGATIVE_SOURCE) from None
        raise
