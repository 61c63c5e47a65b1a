"""Rough rates of the processes in a model, which say how long a step must be to reach a steady state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..discrete.balance import Balances, explicit_bound
from ..discrete.point import Point
from ..discrete.system import System
from ..discrete.transport import Rates
from ..geometry import Graph
from ..interaction.cloud import Cloud
from ..solvers.linear import LinearSolver
from ..solvers.matrix import Stencil
from ..solvers.options import SolverOptions
from ..support.arrays import Array
from ..support.duals import value_of
from ..support.parallel import largest, total

# An exchange this much slower than a cell's own is lost in its round-off.
_RESOLVED = 1e-13


class Slowest(NamedTuple):
    rate: float
    is_blocked: bool  # whether some regions exchange so little mass that round-off may hide it


def diffusive_rate(system: System, point: Point) -> float:
    """About the rate at which the slowest species diffuses across the mesh."""
    graph, found = system.graph, []
    lengths = np.sum(graph.edges.offsets**2, axis=1)
    for species, density, felt in zip(system.species, np.asarray(point.densities), system.present(point)):
        rates = species.rates(point, felt)
        density = density if largest(graph.comm, density) > 0 else np.ones(graph.size)
        tails, heads = graph.ends(density)
        exchange = graph.sum_edges(np.minimum(rates.forward * tails, rates.backward * heads) * lengths)
        # Diffusion that is negligible beside the drift sets no time scale.
        flow = np.abs(species.inner_link(point, None, []).bias)
        carried = graph.sum_edges(flow * (tails + heads) * np.sqrt(lengths)) * graph.extent
        found.append(max(4 * exchange, 1e-3 * carried) / (graph.integrate(density) * graph.extent**2))
    if any(found):
        return min(rate for rate in found if rate)
    return graph.global_size ** (-1 / graph.dimension) / explicit_bound(system, point) or 1.0


def slowest_process(system: System, point: Point, skipped: Sequence[int], options: SolverOptions) -> Slowest:
    """Of transport with frozen coefficients, over barriers too, and of each source, sink and reaction."""
    graph, felt = system.graph, system.present(point)
    rates, is_blocked = [diffusive_rate(system, point)], False
    for species in (species for species in system.species if species.index not in skipped):
        mixing = _mixing_rate(graph, species.rates(point, felt[species.index]), options)
        rates.append(mixing.rate)
        is_blocked |= mixing.is_blocked and not species.is_degenerate
    balances = Balances(system, point, felt)
    terms = [turnover for _, _, turnover in balances.reactions]
    for balance in map(balances.of, system.species):
        terms += balance.cell_gains + balance.piece_gains
    if terms and (mass := graph.integrate(np.asarray(point.densities))):
        turnovers = total(graph.comm, np.array([np.abs(value_of(term)).sum() for term in terms]))
        # A term that has died out, or is in equilibrium, has no say.
        rates += [rate for rate in turnovers / mass if rate > 1e-20 * rates[0]]
    return Slowest(min(rates), is_blocked)


def uneven(graph: Graph) -> Array:
    """A smooth profile between -1 and 1, which differs between any two wells."""
    return np.cos(graph.centroids @ np.array([3.0, 4.1, 5.3])[: graph.centroids.shape[1]] / graph.extent + 0.7)


def _mixing_rate(graph: Graph, rates: Rates, options: SolverOptions) -> Slowest:
    """By how much of an uneven spread survives a step that is as long as round-off allows."""
    outgoing = graph.sum_at_cells(rates.forward, rates.backward)
    if not (fastest := largest(graph.comm, outgoing / graph.volumes, 0.0)):
        return Slowest(np.inf, False)
    capacity = _RESOLVED * np.where(outgoing > 0, outgoing, fastest * graph.volumes)
    solver = LinearSolver(graph, options, is_reused=False)
    solver.use(Stencil(capacity + (0 if rates.loss is None else rates.loss), rates.forward, rates.backward, 1.0))
    spread = uneven(graph) + Cloud(graph.comm, graph.centroids, graph.volumes).noise(50)
    even = solver.estimate(capacity)

    def without_mass(values: Array, shape: Array) -> Array:
        masses, sizes = graph.parts.sums(capacity * np.array([values, shape]))
        return values - shape * graph.parts.spread(masses / np.maximum(sizes, 1e-300))

    is_closed = graph.parts.spread(graph.parts.sums(np.zeros(graph.size) if rates.loss is None else rates.loss) == 0)
    spread = np.where(is_closed, without_mass(spread, np.ones(graph.size)), 2 + spread)
    left = solver.estimate(capacity * spread)
    left = np.where(is_closed, without_mass(left, even), left)
    before, after, weight = total(graph.comm, np.abs([spread, left, np.ones(graph.size)]) @ capacity)
    survival = max(after / (before or 1.0), 1e-300)
    return Slowest(weight / graph.volume / survival / 100, bool(survival > 1e-2))
