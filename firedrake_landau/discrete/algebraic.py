"""From densities alone to a whole state, by solving for the algebraic unknowns."""

from ..errors import ConvergenceError
from ..solvers import SolverOptions
from ..support import Array
from .equations import Equations
from .state import State
from .subsystem import Subsystem
from .system import System
from .term import AlgebraicTerm


class AlgebraicSolver:
    def __init__(self, system: System) -> None:
        self._system = system
        self._subsystems: dict[tuple[AlgebraicTerm, ...], Subsystem] = {}
        # Those that the user sees may need the face values that the user does not.
        self._visible_read_faces = any(any(term.face_values_read()) for term in system.algebraic)

    def guess(self, densities: Array) -> State:
        return self._system.state(densities, {term.unknown: term.guess(densities) for term in self._system.algebraic})

    def adopt(self, state: State) -> State:
        """Take the unknowns of a coupled solve as they are, and add the others.

        Solving again would be a waste, and a stiff equation would magnify the round-off of the densities.
        """
        for term in self._system.algebraic:
            if term.unknown in state.values and term.is_coupled(None):
                term.adopt(state)
        return self.guess(state.densities)

    def __call__(self, densities: Array, visible_only: bool = False) -> State:
        """With ``visible_only``, unknowns that no function of the user's needs may be only guesses."""
        state = self.guess(densities)
        unsolved = [term for term in self._system.algebraic if not term.is_solved(densities)]
        visible = [term for term in unsolved if term.is_visible]
        terms = tuple(visible if visible_only and not (visible and self._visible_read_faces) else unsolved)
        if not terms:
            return state
        if terms not in self._subsystems:
            self._subsystems[terms] = Subsystem(self._system, SolverOptions(), False, terms)
        try:
            state = Equations(self._subsystems[terms], state).solve(state)
        except ConvergenceError as error:
            what = " and ".join(dict.fromkeys(term.description for term in reversed(terms)))
            remedy = " There may be none. A Field's function holds the first guess." * bool(visible)
            raise ConvergenceError(f"No solution was found for {what} at these densities. {error}{remedy}") from None
        for term in terms:
            term.adopt(state)
        return state
