"""The slowest rates at which small disturbances of a state decay."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..discrete.system import System
from ..errors import ConvergenceError, InputError
from ..geometry.gradients import gradient
from ..implicit.feedback import Feedback, norm_weights
from ..implicit.species import Solved, SpeciesSolver
from ..interaction.cloud import Cloud
from ..model.species import Mixture, Model
from ..solvers import krylov
from ..solvers.eigen import dominant_eigenpairs, ritz_values
from ..solvers.options import SolverOptions
from ..support.arrays import Array
from ..support.parallel import largest, total

# Relative to the rate of diffusion across the mesh: rates that are zero but for round-off, and
# those that a coarse mesh can give to a symmetry.
_ZERO, _PINNED = 1e-6, 0.1


@dataclass(frozen=True)
class Spectrum:
    """A disturbance along ``modes[i]`` behaves as exp(-rates[i] t). Rates come in order of their real parts.

    Changes of a conserved mass are left out. ``is_symmetry`` marks slow modes that only shift or turn
    the state in a model without a preferred place; their rates are the mesh's doing, and do not
    count towards instability. ``scale`` is about the rate of diffusion across the mesh.
    """

    rates: Array
    modes: Any
    is_symmetry: Array
    scale: float

    @property
    def growing(self) -> Array:
        """The indices of the unstable modes."""
        return np.flatnonzero((self.rates.real < -_ZERO * self.scale) & ~self.is_symmetry)

    @property
    def is_stable(self) -> bool:
        return not len(self.growing)


def relaxation_rates(
    model: Model | Mixture,
    rho: Any,
    count: int = 4,
    *,
    face_value: str = "harmonic",
    solver_parameters: Mapping[str, Any] | str | None = None,
) -> Spectrum:
    """The ``count`` leading rates of the dynamics linearised at ``rho``. A negative one means growth."""
    system = System(model, rho, None, face_value)
    options = SolverOptions(solver_parameters)
    solvers = [SpeciesSolver(species, options, is_reused=True) for species in system.species]
    spectrum = leading_modes(system, solvers, system.read(), count)
    return replace(spectrum, modes=[system.as_functions(mode) for mode in spectrum.modes])


class _Resolvent:
    """A backward Euler step of the linearised dynamics. It takes the rate λ to the eigenvalue 1/(1 + step λ)."""

    def __init__(self, system: System, solvers: list[SpeciesSolver], densities: Array, step: float) -> None:
        self._system, self._densities = system, densities
        forces = system.forces(system.potentials([(1.0, densities)]))
        with system.assuming(None, densities):
            fluxes = system.fluxes(densities)
        self._steps = [Solved(*arguments, step) for arguments in zip(solvers, fluxes, forces)]
        self._feedback, self._terms = Feedback(system), [(1.0, term) for term in system.terms]
        self._feedback.linearise(self._steps, self._terms, densities)
        self.has_feedback = bool(system.terms) or system.depends_on_density
        self.weights = norm_weights(system, densities)
        # A supply that holds the densities can change the mass of a sealed part too.
        is_fixed = [[species.keeps_mass or not system.depends_on_density] for species in system.species]
        self._is_sealed = np.array([solved.is_sealed for solved in self._steps]) & is_fixed

    def without_mass(self, scaled: Array) -> Array:
        graph = self._system.graph
        masses, sizes = graph.parts.sums(graph.volumes * np.stack([scaled / self.weights, self._densities]))
        shares = np.divide(masses, sizes, out=np.zeros_like(masses), where=self._is_sealed & (sizes > 0))
        return scaled - self.weights * self._densities * graph.parts.spread(shares)

    def feedback(self, scaled: Array) -> Array:
        return self.weights * self._feedback(scaled / self.weights)

    def __call__(self, scaled: Array) -> Array:
        weights, volumes = self.weights, self._system.graph.volumes
        result = weights * np.stack(
            [solved.invert(volumes * row) for solved, row in zip(self._steps, scaled / weights)]
        )
        return self.without_mass(self._with_feedback(result) if self.has_feedback else result)

    def _with_feedback(self, rhs: Array) -> Array:
        weights, tolerance = self.weights, 1e-6 if self._system.depends_on_density else 1e-9
        for _ in range(2):  # A slow first solve brings in the preconditioner.
            result, has_converged = krylov.gmres(
                self._system.graph.comm,
                lambda v: v - self.feedback(v),
                rhs,
                tolerance,
                lambda v: weights * self._feedback.precondition(v / weights),
            )
            self._feedback.linearise(self._steps, self._terms, self._densities)
            if has_converged:
                return result
        raise ConvergenceError("The linearised step for the relaxation rates could not be solved.")


def diffusive_rate(system: System, densities: Array) -> float:
    """About the rate at which the slowest species diffuses across the mesh."""
    graph, rates = system.graph, []
    lengths = np.sum(graph.edges.offsets**2, axis=1)
    with system.assuming(None, densities):
        all_fluxes = system.fluxes(densities)
    for fluxes in all_fluxes:
        density = fluxes.density if largest(graph.comm, fluxes.density) > 0 else np.ones(graph.size)
        tails, heads = graph.ends(density)
        exchange = graph.sum_edges(np.minimum(fluxes.rates.forward * tails, fluxes.rates.backward * heads) * lengths)
        rates.append(exchange / (graph.integrate(density) * graph.extent**2))
    return 4 * min((rate for rate in rates if rate > 0), default=1 / system.explicit_bound(all_fluxes) or 1.0)


def leading_modes(system: System, solvers: list[SpeciesSolver], densities: Array, count: int) -> Spectrum:
    """The modes are arrays. A complex pair gives its real and its imaginary part."""
    graph = system.graph
    if not 1 <= count <= (graph.global_size - graph.parts.count) * len(densities):
        raise InputError(f"The number of rates must be at least 1, and less than the number of cells, not {count}.")
    base = diffusive_rate(system, densities)
    cloud = Cloud(graph.comm, graph.centroids, graph.volumes)
    noise = np.array(
        [[cloud.noise(len(densities) * k + s) - 0.5 for s in range(len(densities))] for k in range(count + 2)]
    )
    step = 1 / base
    for _ in range(40):
        resolvent = _Resolvent(system, solvers, densities, step)
        # A mode that grows much faster than 1/step would hide among the fast-decaying ones.
        # While the feedback amplifies nothing, there is none.
        if not resolvent.has_feedback or _amplification(graph.comm, resolvent, noise[0]) < 0.7:
            break
        step /= 3
    start = np.array([resolvent(resolvent.without_mass(vector)) for vector in noise])
    values, vectors = dominant_eigenpairs(
        graph.comm, resolvent, start, count, 1e-5 if system.depends_on_density else 1e-7
    )
    rates = (1 / values - 1) / step
    order = np.argsort(rates.real, kind="stable")
    rates = rates if (np.abs(values.imag) > 1e-6 * np.abs(values)).any() else rates.real
    is_symmetry = np.abs(rates) < _PINNED * base
    if is_symmetry.any():
        is_symmetry &= _are_rigid_motions(system, densities, vectors, resolvent.weights)
    return Spectrum(rates[order], vectors[order] / resolvent.weights, is_symmetry[order], base)


def _are_rigid_motions(system: System, densities: Array, scaled_modes: Array, weights: Array) -> Array:
    graph = system.graph
    if any(species.model.potential is not None or not species.keeps_mass for species in system.species):
        return np.zeros(len(scaled_modes), bool)
    slopes = np.stack([gradient(graph, row) for row in densities]).transpose(2, 0, 1)
    x = graph.centroids.T - [[graph.integrate(column) / graph.volume] for column in graph.centroids.T]
    motions = [x[a] * slopes[b] - x[b] * slopes[a] for a in range(len(x)) for b in range(a)]
    if graph.cells.is_flat or len(graph.periods):
        motions += list(graph.extent * slopes)
    motions, modes = (
        (weights * np.array(motions)).reshape(len(motions), -1),
        scaled_modes.reshape(len(scaled_modes), -1),
    )
    sizes, axes = np.linalg.eigh(total(graph.comm, motions @ motions.T))
    # A motion that hardly changes the state, such as a turn about its own axis, is only noise.
    kept = sizes > max(1e-2 * sizes.max(), 1e-8)
    overlaps = total(graph.comm, modes @ motions.T) @ axes[:, kept] / np.sqrt(sizes[kept])
    return np.sum(overlaps**2, axis=1) > 0.8 * total(graph.comm, np.sum(modes**2, axis=1))


def _amplification(comm: Any, resolvent: _Resolvent, start: Array) -> float:
    """The largest real part of the feedback's Ritz values."""
    return float(ritz_values(comm, resolvent.feedback, resolvent.feedback(start), 20).real.max(initial=0.0))
