"""The paper's step, for a density whose terms are all linear in it: a single solve with an M-matrix,

(|K| + step × loss) ρ + step × (net outflow along edges) = |K| old + step × gain.
"""

from functools import cached_property, partial

import numpy as np

from ..discrete import ZERO, Density, State, System, sources_of, sum_of
from ..discrete.balance import FrozenRates, MassRates, frozen_rates, further_fluxes
from ..discrete.faces import face_values
from ..discrete.term import total_source
from ..errors import ConvergenceError
from ..expressions import Live, Memo, Watch
from ..solvers import SolverOptions, Stencil
from ..solvers.linear import LinearSolver, Residual, balanced
from ..support import EPSILON, Array, anywhere, total
from ..support.arrays import EMPTY

_ROUND_OFF = 16 * EPSILON  # of a sum of masses
_MAX_REPAIR = 0.01  # However large the residual, no more than this fraction of the mass is put right.


class LinearStep:
    def __init__(self, system: System, density: Density, options: SolverOptions, keeps_steps: bool) -> None:
        self._density, self._graph, self._options = density, density.graph, options
        terms = [density.flux, *density.terms, *density.potential_terms]
        in_matrix = [formula for term in terms for formula in term.formulas if formula not in term.right_hand_sides]
        data = [node for formula in in_matrix for node in formula.terminals]
        is_fixed = not (any(term.is_interaction for term in terms) or density.flux.reads_extrapolation())
        # The very same rates lead to the same stencil, and so to kept factors.
        rates = partial(frozen_rates, density)
        self._rates = Live(Watch(system.comm, *data), rates) if is_fixed else rates
        self._is_reused = keeps_steps and is_fixed and not any(map(system.symbols.is_clock, data))
        self._stencils: Memo[Stencil] = Memo()
        self._masses = np.zeros(self._graph.parts.count)

    @cached_property
    def linear(self) -> LinearSolver:
        return LinearSolver(self._graph, self._options, self._is_reused)

    def _stencil(self, rates: FrozenRates, step: float) -> Stencil:
        return Stencil(sum_of([(1, self._density.storage), (step, rates.loss)]), rates.forward, rates.backward, step)

    def __call__(self, start: State, step: float, guess: Array) -> MassRates:
        """The new density is negative only where the old one or a source makes it so."""
        density, graph, old = self._density, self._graph, start[self._density]
        rates, sources = self._rates(start), sources_of(density, start)
        gained, entering = (total_source(sources, density, on_faces) for on_faces in (False, True))
        gain, fixed = gained, face_values(density, start) if rates.faces else ZERO

        def leaving(inside: Array) -> Array:
            if (faces := rates.faces) is None:
                return entering
            flux = faces.outward * inside - faces.inward * fixed
            return faces.fluxes(flux, fixed, entering, density.faces.is_fixed).leaving

        if rates.faces:
            gain = gain - density.places.sum_by_cell(leaving(ZERO))
        if (fluxes := further_fluxes(density, start)) is not ZERO:
            gain = gain - graph.net_outflow(fluxes)
        rhs, targets = density.storage * old, self._masses_of(old)
        if gain is not ZERO:
            rhs, targets = rhs + step * gain, targets + step * graph.parts.sums(gain)
        stencil = self._stencils(self._stencil, rates, float(step))
        self.linear.use(stencil)
        new = self._repaired(stencil, rhs, targets, *self.linear.solve(rhs, guess, targets=targets))
        lost = ZERO if rates.sink is ZERO else rates.sink * new
        return MassRates(new, gained, lost, entering, leaving(density.places.behind(new) if rates.faces else ZERO))

    def _masses_of(self, values: Array) -> Array:
        """Each part's mass. The last step's stands if it agrees to round-off, so that errors cannot pile up."""
        masses = self._graph.parts.sums(self._density.storage * values)
        self._masses = np.where(np.abs(masses - self._masses) <= _ROUND_OFF * masses, self._masses, masses)
        return self._masses

    def _repaired(self, stencil: Stencil, rhs: Array, targets: Array, values: Array, residual: Residual) -> Array:
        """Remove negative values and the error in mass, but only as far as the residual accounts for them."""
        graph, deficit = self._graph, 0.0
        if anywhere(graph.comm, np.count_nonzero(values < 0)):
            deficit = -total(graph.comm, float(np.minimum(values, 0) @ stencil.diagonal))
            if deficit > residual.bound and anywhere(graph.comm, (rhs < 0).any()):
                return balanced(graph, stencil.diagonal, values, targets, np.abs(values))[0]
            values = np.maximum(values, 0)
        values, shift = balanced(graph, stencil.diagonal, values, np.maximum(targets, 0), values)
        mass = sum(map(abs, targets.tolist()))
        explained = min(2 * (residual.bound + _ROUND_OFF * mass), _MAX_REPAIR * mass + deficit)
        # Near underflow, the solve and its residual both lose their digits.
        if deficit > residual.bound + EMPTY or shift > explained + EMPTY:
            raise ConvergenceError(
                f"The solve left a negative mass of {deficit:.1e} and a mass error of {shift:.1e}, "
                f"more than its residual of {residual.bound:.1e} explains."
            )
        return values
