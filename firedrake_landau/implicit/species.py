"""One implicit step of one species in a given potential."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..discrete.system import Data, Fluxes
from ..discrete.transport import Rates, Transport
from ..errors import ConvergenceError, PositivityError
from ..expressions import Memo
from ..solvers.linear import LinearSolver, Residual, balanced
from ..solvers.matrix import Stencil
from ..solvers.options import SolverOptions
from ..support.arrays import EPSILON, Array
from ..support.parallel import anywhere, largest, total

NEGATIVE_SOURCE = "A source or an inflow drives the density negative. Give sinks as decay=, which keeps it positive."
_NEWTON_TOLERANCE = 1e-12
_SHORTENINGS = 40
_DIFFERENCE = 1e-5  # in the jumps of the potential, for central differences


class SpeciesSolver:
    def __init__(self, transport: Transport, options: SolverOptions, is_reused: bool) -> None:
        self.transport, self.graph = transport, transport.graph
        self._options, self._is_reused = options, is_reused
        self._stencils: Memo[Stencil] = Memo()
        self._masses = np.zeros(self.graph.parts.count)

    @cached_property
    def linear(self) -> LinearSolver:
        return LinearSolver(self.graph, self._options, self._is_reused)

    def stencil(self, rates: Rates, step: float) -> Stencil:
        return self._stencils(self._stencil, rates, float(step))

    def _stencil(self, rates: Rates, step: float) -> Stencil:
        diagonal = self.graph.volumes if rates.loss is None else self.graph.volumes + step * rates.loss
        return Stencil(diagonal, rates.forward, rates.backward, step)

    def step(
        self, data: Data, forces: Array | None, step: float, old: Array, guess: Array, is_sealed: Array | None = None
    ) -> "Solved":
        """The new density is negative only where the old one or the supply makes it so.

        ``is_sealed`` marks the parts whose supply sums to zero but for quadrature error.
        """
        problem = _Problem(self, data, forces, old, is_sealed)
        if self.transport.energy is not None:
            return self._by_continuation(problem, step, np.maximum(guess, 0))
        rates = self.transport.rates(data.coefficients, forces, old)
        stencil, rhs, targets = problem.equations(rates, step)
        self.linear.use(stencil)
        density, residual = self.linear.solve(rhs, guess, targets=targets)
        return Solved(self, Fluxes(data, rates, self._repaired(stencil, rhs, targets, density, residual)), forces, step)

    def masses_of(self, density: Array) -> Array:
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

    def _by_continuation(self, problem: "_Problem", step: float, guess: Array) -> "Solved":
        """Where Newton's method fails, solutions for shorter steps lead up to the one wanted."""
        reached, attempt = 0.0, step
        for _ in range(_SHORTENINGS):
            solved = self._newton(problem, attempt, guess)
            if solved is None:
                if problem.drains(step):
                    raise PositivityError(NEGATIVE_SOURCE)
                guess = guess if reached else problem.old
                attempt = np.sqrt(reached * attempt) if reached else attempt / 100
            elif attempt == step:
                return solved
            else:
                reached, attempt, guess = attempt, min(step, 10 * attempt), solved.fluxes.density
        raise ConvergenceError("Newton's method for nonlinear diffusion did not converge. Try a shorter step.")

    def _newton(self, problem: "_Problem", step: float, density: Array) -> "Solved | None":
        transport, graph, coefficients = self.transport, self.graph, problem.data.coefficients
        assert transport.energy is not None
        transport.energy.require_convex(density)
        # A front advances one cell in each iteration.
        for done in range(60 + 2 * int(graph.global_size ** (1 / graph.dimension))):
            rates = transport.rates(coefficients, problem.forces, density)
            stencil, rhs, targets = problem.equations(rates, step)
            residual, size = self.linear.residual(stencil, rhs, density), total(graph.comm, np.abs(rhs).sum())
            if not np.isfinite(residual.bound):
                return None
            if residual.norm == 0 or (done and residual.norm <= _NEWTON_TOLERANCE * size + 4 * residual.noise):
                density = self._repaired(stencil, rhs, targets, density, residual)
                return Solved(self, Fluxes(problem.data, rates, density), problem.forces, step)
            slopes = self.stencil(transport.rates(coefficients, problem.forces, density, slopes=True), step)
            self.linear.use(slopes)
            correction = self.linear.estimate(residual.values, residual.norm)
            density = self._restrained(density, density + correction, largest(graph.comm, coefficients.outside, 0.0))
            if not transport.is_open:
                density = balanced(graph, stencil.diagonal, density, np.maximum(targets, 0), density)[0]
        return None

    def _restrained(self, density: Array, proposed: Array, outside: float) -> Array:
        """Keep a Newton iterate positive, and from overshooting where it enters vacuum."""
        ceiling = max(2 * largest(self.graph.comm, density), outside) or np.inf
        return np.where(proposed > 0, np.minimum(proposed, ceiling), density / 1000)


@dataclass(frozen=True)
class _Problem:
    solver: SpeciesSolver
    data: Data
    forces: Array | None
    old: Array
    is_sealed: Array | None

    def equations(self, rates: Rates, step: float) -> tuple[Stencil, Array, Array]:
        """The matrix, the right-hand side, and its sum over each part."""
        graph = self.solver.graph
        rhs, targets = graph.volumes * self.old, self.solver.masses_of(self.old)
        if (gain := self.solver.transport.gain(rates, self.data.supply)) is not None:
            gained, gross = graph.parts.sums(np.stack([gain, np.abs(gain)]))
            if self.is_sealed is not None:
                excess = np.divide(gained, gross, out=np.zeros_like(gross), where=self.is_sealed & (gross > 0))
                gain, gained = gain - np.abs(gain) * graph.parts.spread(excess), gained * ~self.is_sealed
            rhs, targets = rhs + step * gain, targets + step * gained
        return self.solver.stencil(rates, step), rhs, targets

    def drains(self, step: float) -> bool:
        """Whether the supply alone would take some cell below zero."""
        rates = self.solver.transport.rates(self.data.coefficients, self.forces, self.old)
        return anywhere(self.solver.graph.comm, (self.equations(rates, step)[1] < 0).any())


@dataclass(frozen=True)
class Solved:
    """A step's result, and how it would respond to small changes."""

    solver: SpeciesSolver
    fluxes: Fluxes
    forces: Array | None
    step: float

    @cached_property
    def stencil(self) -> Stencil:
        """The step's Jacobian with respect to the new density."""
        transport, (data, rates, density) = self.solver.transport, self.fluxes
        if transport.energy is not None:
            rates = transport.rates(data.coefficients, self.forces, density, slopes=True)
        return self.solver.stencil(rates, self.step)

    @cached_property
    def is_sealed(self) -> Array:
        """For each part, whether it has neither sinks nor outlets."""
        return self.solver.graph.parts.sums(self.stencil.diagonal - self.solver.graph.volumes) == 0

    def invert(self, rhs: Array, targets: Array | None = None) -> Array:
        self.solver.linear.use(self.stencil)
        return self.solver.linear.solve(rhs, shape=np.abs(self.fluxes.density), targets=targets)[0]

    def _rates_with(self, extra: Array, data: Data) -> Rates:
        forces = extra if self.forces is None else self.forces + extra
        return self.solver.transport.rates(data.coefficients, forces, self.fluxes.density)

    def change_with(self, extra: Array | float = 0.0, data: Data | None = None) -> Array:
        """|K| dρ/dt at the new density, with further forces or other coefficients."""
        data = data or self.fluxes.data
        rates = self._rates_with(np.zeros_like(data.coefficients.forces) + extra, data)
        return self.solver.transport.change(rates, data.supply, self.fluxes.density)

    def respond(self, potential: Array, push: Array) -> Array:
        """The new density's derivative along a change of potential, and a change of |K| dρ/dt."""
        transport, graph = self.solver.transport, self.solver.graph
        forces = transport.forces(potential)
        moved = np.zeros(graph.size)
        if (size := largest(graph.comm, np.abs(forces), 0.0)) > 1e-250:
            scale = _DIFFERENCE / size
            moved = (self.change_with(scale * forces) - self.change_with(-scale * forces)) / (2 * scale)
        # Sums that must vanish are set to zero, since a long step would magnify their round-off.
        by_potential, by_others = graph.parts.sums(self.step * np.stack([moved, push]))
        targets = by_potential * ~self.is_sealed + by_others * (not transport.keeps_mass)
        return self.invert(self.step * (moved + push), targets)

    def mobility(self) -> Array:
        """How much each edge's flux falls as the potential's jump across it grows."""
        transport, (data, _, density) = self.solver.transport, self.fluxes
        extra = np.zeros_like(data.coefficients.forces)
        extra[: transport.edge_count] = _DIFFERENCE
        less, more = (transport.edge_fluxes(self._rates_with(sign * extra, data), density) for sign in (-1, 1))
        return np.maximum(less - more, 0) / (2 * _DIFFERENCE)
