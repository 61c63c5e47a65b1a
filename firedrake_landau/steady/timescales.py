"""Rough rates of the processes in a model, which say how long a step must be to reach a steady state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..discrete import Density, State, System, balances_at
from ..discrete.balance import FrozenRates, explicit_bound, frozen_rates
from ..geometry import Graph
from ..interaction.cloud import Cloud
from ..solvers import LinearSolver, SolverOptions, Stencil
from ..support import TINY, Array, largest, total
from ..terms.transport import Transport

_RESOLVED = 1e-13  # An exchange this much slower than a cell's own is lost in its round-off.
_LEAST_DIFFUSION = 1e-3  # Diffusion that is slower than this fraction of the drift sets no time scale.
_EXTINCT = 1e-20  # A term this much slower than diffusion has died out, or is in equilibrium, and has no say.
_MARGIN = 100  # A rough spread has this little of the slowest mode. If more of it than that survives, it is blocked.


class Slowest(NamedTuple):
    rate: float
    is_blocked: bool  # whether some regions exchange so little mass that round-off may hide it


def diffusive_rate(system: System, state: State) -> float:
    """About 4 d D / extent², for the species that diffuses most slowly."""
    found = []
    for flux in system.terms_of(Transport):
        graph = flux.density.graph
        lengths = np.sum(graph.edges.offsets**2, axis=1)
        rates, values = frozen_rates(flux.density, state), state[flux.density]
        values = values if largest(graph.comm, values) > 0 else np.ones(graph.size)
        tails, heads = graph.ends(values)
        exchange = graph.sum_edges(np.minimum(rates.forward * tails, rates.backward * heads) * lengths)
        flow = np.abs(flux.coefficients(state, []).drift)
        carried = graph.sum_edges(flow * (tails + heads) * np.sqrt(lengths)) * graph.extent
        found.append(max(4 * exchange, _LEAST_DIFFUSION * carried) / (graph.integrate(values) * graph.extent**2))
    if any(found):
        return min(rate for rate in found if rate)
    return system.graph.global_size ** (-1 / system.graph.dimension) / explicit_bound(system, state) or 1.0


def slowest_process(system: System, state: State, skipped: Sequence[Density], options: SolverOptions) -> Slowest:
    """Of transport with frozen coefficients, over barriers too, and of each source and sink."""
    rates, is_blocked = [diffusive_rate(system, state)], False
    for density in (density for density in system.densities if density not in skipped):
        mixing = _mixing_rate(density.graph, frozen_rates(density, state), options)
        rates.append(mixing.rate)
        is_blocked |= mixing.is_blocked and not density.flux.is_degenerate
    for (density, balance), mass in zip(balances_at(system, state).items(), system.densities.norms(state.densities)):
        if (gains := [gain.factors[density] * gain.rate for gain in balance.gains]) and mass:
            turnovers = total(system.comm, np.array([np.abs(gain).sum() for gain in gains]))
            rates += [turnover / mass for turnover in turnovers if turnover > _EXTINCT * rates[0] * mass]
    return Slowest(min(rates), is_blocked)


def uneven(graph: Graph) -> Array:
    """A smooth profile between -1 and 1, which differs between any two wells: its wave fits no symmetry of a mesh."""
    return np.cos(graph.centroids @ np.array([3.0, 4.1, 5.3])[: graph.centroids.shape[1]] / graph.extent + 0.7)


def _mixing_rate(graph: Graph, rates: FrozenRates, options: SolverOptions) -> Slowest:
    """By how much of an uneven spread survives a step that is as long as round-off allows."""
    outgoing, loss = graph.sum_at_cells(rates.forward, rates.backward), rates.loss + np.zeros(graph.size)
    if not (fastest := largest(graph.comm, outgoing / graph.volumes, 0.0)):
        return Slowest(np.inf, False)
    capacity = _RESOLVED * np.where(outgoing > 0, outgoing, fastest * graph.volumes)
    solver = LinearSolver(graph, options, is_reused=False)
    solver.use(Stencil(capacity + loss, rates.forward, rates.backward, 1.0))
    spread = uneven(graph) + Cloud(graph.comm, graph.centroids, graph.volumes).noise(50)
    even = solver.estimate(capacity)

    def without_mass(values: Array, shape: Array) -> Array:
        masses, sizes = graph.parts.sums(capacity * np.array([values, shape]))
        return values - shape * graph.parts.spread(masses / np.maximum(sizes, TINY))

    is_closed = graph.parts.spread(graph.parts.sums(loss) == 0)
    spread = np.where(is_closed, without_mass(spread, np.ones(graph.size)), 2 + spread)
    left = solver.estimate(capacity * spread)
    left = np.where(is_closed, without_mass(left, even), left)
    before, after, weight = total(graph.comm, np.abs([spread, left, np.ones(graph.size)]) @ capacity)
    survival = max(after / (before or 1.0), TINY)
    return Slowest(weight / graph.volume / survival / _MARGIN, bool(survival > 1 / _MARGIN))
