"""The map whose fixed points are the steady states.

It takes trial densities to the steady state that they would have if their potentials and
coefficients were frozen. Unlike dρ/dt, the distance to that state does not shrink behind a barrier.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..discrete.system import Data, Fluxes, System
from ..errors import ConvergenceError, PositivityError
from ..implicit.feedback import Feedback, norm_weights
from ..implicit.species import NEGATIVE_SOURCE, Solved, SpeciesSolver
from ..solvers import krylov
from ..solvers.options import SolverOptions
from ..support.arrays import Array
from ..support.parallel import largest, require, total

# The frozen problem is a backward Euler step of this many times the fastest cell's time scale.
_LINEAR_STIFFNESS, _NONLINEAR_STIFFNESS = 1e30, 1e12


class Gibbs(Solved):
    """ρ = c exp(-Φ) in each part: exact for linear diffusion without sources, sinks or drift."""

    def respond(self, potential: Array, push: Array) -> Array:
        graph, density = self.solver.graph, self.fluxes.density
        change = -density * potential[: graph.size]
        masses, excess = graph.parts.sums(graph.volumes * np.stack([density, change]))
        return change - density * graph.parts.spread(excess / np.maximum(masses, 1e-300))


class Balance:
    def __init__(self, system: System, solver_parameters: Mapping[str, Any] | str | None, prefix: str | None) -> None:
        self.system, self.comm = system, system.graph.comm
        options = SolverOptions(solver_parameters, prefix)
        self.solvers = [SpeciesSolver(species, options, is_reused=True) for species in system.species]
        self.feedback = Feedback(system)
        # The densities that carry the masses, and for nonlinear diffusion the shape to start from.
        self.anchor = system.read()
        self.step: float | None = None  # If set, the map is a time step of this length instead.
        self.weights = norm_weights(system, self.anchor)

    def __call__(self, trial: Array) -> Array:
        system = self.system
        with system.assuming(None, trial):
            data, potentials = system.data(), system.potentials([(1.0, trial)])
        rows = [None] * len(data) if potentials is None else potentials
        self._trial = trial
        self.steps = [self._frozen(*arguments) for arguments in zip(self.solvers, data, rows, self.anchor)]
        result = np.stack([solved.fluxes.density for solved in self.steps])
        require(self.comm, result.min(initial=0.0) >= 0, NEGATIVE_SOURCE, PositivityError)
        return result

    def _frozen(self, solver: SpeciesSolver, data: Data, potential: Array | None, old: Array) -> Solved:
        transport, graph = solver.transport, solver.graph
        forces = None if potential is None else transport.forces(potential)
        if self.step is not None:
            return solver.step(data, forces, self.step, old, old)
        rates = transport.rates(data.coefficients, forces, old)
        step = self._long_step(solver, Fluxes(data, rates, old))
        is_gibbs = transport.is_gradient_flow and transport.energy is None and not self.system.depends_on_density
        if is_gibbs and total(self.comm, int(np.sum(data.coefficients.conductance == 0))) == 0:
            whole = np.zeros(graph.size)
            for part in (data.coefficients.potential, potential):
                whole += 0 if part is None else part[: graph.size]
            shape = np.exp(graph.parts.spread(graph.parts.minima(whole)) - whole)
            density = shape * graph.parts.spread(solver.masses_of(old) / graph.parts.sums(graph.volumes * shape))
            return Gibbs(solver, Fluxes(data, rates, density), forces, step)
        return solver.step(data, forces, step, old, old, self._sealed_parts(solver, data, rates))

    def _long_step(self, solver: SpeciesSolver, fluxes: Fluxes) -> float:
        if solver.transport.energy is not None:
            # Vacuum has no time scale of its own.
            size = max(largest(self.comm, fluxes.density), largest(self.comm, fluxes.data.coefficients.outside)) or 1.0
            rates = solver.transport.rates(fluxes.data.coefficients, None, np.full_like(fluxes.density, size))
            fluxes = fluxes._replace(rates=rates)
        bound = self.system.explicit_bound([fluxes])
        stiffness = _LINEAR_STIFFNESS if solver.transport.energy is None else _NONLINEAR_STIFFNESS
        return stiffness * (bound if np.isfinite(bound) else 1.0)

    def _sealed_parts(self, solver: SpeciesSolver, data: Data, rates: Any) -> Array:
        """The parts from which nothing can leave. Their supply must then sum to zero."""
        graph, gain = solver.graph, solver.transport.gain(rates, data.supply)
        if solver.transport.energy is not None:
            rates = solver.transport.rates(data.coefficients, None, np.ones(graph.size))
        is_sealed = graph.parts.sums(np.zeros(graph.size) if rates.loss is None else rates.loss) == 0
        if gain is not None:
            net, gross = graph.parts.sums(np.stack([gain, np.abs(gain)]))
            if (np.abs(net) > 1e-6 * gross)[is_sealed].any():
                raise ConvergenceError(
                    "There is no steady state: a part with no outlet has a net source or inflow. "
                    "If the source holds the density, give its negative part as decay=."
                )
        return is_sealed

    def linearise(self) -> None:
        """Prepare ``jacobian`` and ``precondition`` at the last trial."""
        self.feedback.linearise(self.steps, [(1.0, term) for term in self.system.terms], self._trial)

    def jacobian(self, scaled: Array) -> Array:
        """The derivative of trial - map(trial), for densities that are multiplied by ``weights``."""
        return scaled - self.weights * self.feedback(scaled / self.weights)

    def precondition(self, scaled: Array) -> Array:
        return self.weights * self.feedback.precondition(scaled / self.weights)

    def correction(self, residual: Array, damping: float, tolerance: float) -> Array:
        """The damped Newton step for this residual, at the last trial."""
        self.linearise()
        rhs = -self.weights * residual
        solution = krylov.gmres(self.comm, lambda v: self.jacobian(v) + damping * v, rhs, tolerance, self.precondition)[
            0
        ]
        return solution / self.weights

    def norm(self, densities: Array) -> float:
        return float(np.sqrt(total(self.comm, np.sum((self.weights * densities) ** 2))))
