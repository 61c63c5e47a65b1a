"""The paper's step, for one species whose coefficients hold no state: a single solve with an M-matrix."""

from functools import cached_property

import numpy as np

from ..discrete.balance import Fluxes
from ..discrete.point import Point
from ..discrete.potential import Felt
from ..discrete.transport import Rates, Transport
from ..errors import ConvergenceError
from ..expressions import Memo
from ..solvers.linear import LinearSolver, Residual, balanced
from ..solvers.matrix import Stencil
from ..solvers.options import SolverOptions
from ..support.arrays import EPSILON, Array
from ..support.parallel import anywhere, total


class LinearStep:
    def __init__(self, transport: Transport, options: SolverOptions, is_reused: bool) -> None:
        self._transport, self.graph = transport, transport.graph
        self._options, self._is_reused = options, is_reused
        self._stencils: Memo[Stencil] = Memo()
        self._masses = np.zeros(self.graph.parts.count)

    @cached_property
    def linear(self) -> LinearSolver:
        return LinearSolver(self.graph, self._options, self._is_reused)

    def _stencil(self, rates: Rates, step: float) -> Stencil:
        diagonal = self.graph.volumes if rates.loss is None else self.graph.volumes + step * rates.loss
        return Stencil(diagonal, rates.forward, rates.backward, step)

    def __call__(self, start: Point, felt: Felt, step: float, guess: Array) -> Fluxes:
        """The new density is negative only where the old one or the supply makes it so."""
        transport, graph, places = self._transport, self.graph, start.places
        rates, (source, inflow) = transport.rates(start, felt), transport.supply(start)
        old = start.densities[transport.index]
        rhs, targets = graph.volumes * old, self._masses_of(old)
        gain = source
        if transport.is_open:
            gain = rates.gain + places.sum_by_cell(inflow) + (0.0 if source is None else source)
        if gain is not None:
            rhs, targets = rhs + step * gain, targets + step * graph.parts.sums(gain)
        stencil = self._stencils(self._stencil, rates, float(step))
        self.linear.use(stencil)
        density = self._repaired(stencil, rhs, targets, *self.linear.solve(rhs, guess, targets=targets))
        leaving = rates.leaving * places.behind(density) - rates.entering - inflow if transport.is_open else inflow
        return Fluxes(density, source, None if rates.decay is None else rates.decay * density, inflow, leaving)

    def _masses_of(self, density: Array) -> Array:
        """Each part's mass. The last step's stands if it agrees to round-off, so that errors cannot pile up."""
        masses = self.graph.parts.sums(self.graph.volumes * density)
        self._masses = np.where(np.abs(masses - self._masses) <= 16 * EPSILON * masses, self._masses, masses)
        return self._masses

    def _repaired(self, stencil: Stencil, rhs: Array, targets: Array, density: Array, residual: Residual) -> Array:
        """Remove negative values and the error in mass, but only as far as the residual accounts for them."""
        comm, deficit = self.graph.comm, 0.0
        if anywhere(comm, density.min(initial=0.0) < 0):
            deficit = -total(comm, float(np.minimum(density, 0) @ stencil.diagonal))
            if deficit > residual.bound and anywhere(comm, (rhs < 0).any()):
                return balanced(self.graph, stencil.diagonal, density, targets, np.abs(density))[0]
            density = np.maximum(density, 0)
        density, shift = balanced(self.graph, stencil.diagonal, density, np.maximum(targets, 0), density)
        mass = np.abs(targets).sum()
        if deficit > residual.bound or shift > min(2 * residual.bound + 32 * EPSILON * mass, 0.01 * mass + deficit):
            raise ConvergenceError(
                f"The solve left a negative mass of {deficit:.1e} and a mass error of {shift:.1e}, "
                f"more than its residual of {residual.bound:.1e} explains."
            )
        return density
