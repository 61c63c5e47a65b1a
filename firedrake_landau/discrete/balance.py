"""The semi-discrete equations at a point: what each cell of each species gains, and through which terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from ..support.duals import Values, value_of
from ..support.parallel import largest
from .places import Place
from .point import Point
from .potential import Felt, sum_of
from .system import System
from .transport import SurfaceBalance, Transport


class Fluxes(NamedTuple):
    """What changed one species' mass, as masses in unit time. Reactions count as sources and inflows."""

    density: Array  # that the fluxes acted on
    source: Array | None
    decay: Array | None
    inflow: Array
    leaving: Array  # through each piece, net of the inflow


class Balance(NamedTuple):
    change: Values  # |K| dρ/dt
    gain: Values  # the same without the fluxes between cells
    surface_residual: Values | None
    fluxes: Fluxes
    # The terms that change the species' mass, but for Reactions.
    cell_gains: list[Values]
    piece_gains: list[Values]


class Balances:
    def __init__(self, system: System, point: Point, felt: Sequence[Felt]) -> None:
        self._system, self._point, self._felt = system, point, felt
        self.reactions = [(term, term.changes(), term.turnover(point)) for term in system.reactions]

    def _reacted(self, species: int, on_surface: bool) -> list[tuple[float, Values]]:
        return [
            (changes[species], turnover)
            for term, changes, turnover in self.reactions
            if species in term.species and (term.pieces is not None) == on_surface
        ]

    def surface(self, species: Transport) -> SurfaceBalance:
        point, index = self._point, species.index
        entering = species.conditions.inflow(point) + sum_of(self._reacted(index, on_surface=True))
        return species.surface_balance(point, species.own_potential(point), self._felt[index], entering)

    def of(self, species: Transport) -> Balance:
        point, index, graph = self._point, species.index, self._system.graph
        density, own, felt = point.densities[index], species.own_potential(point), self._felt[index]
        if species.energy:
            species.energy.require_convex(value_of(density))
        outflow = graph.net_outflow(species.flux(species.flux_link(point, own, felt), *graph.ends(density)))

        (source, inflow), decay = species.supply(point), species.decay(point)
        if decay is not None:
            # A sink must see the same density as the source that matches it.
            seen = self._system.symbols.densities[index].at(point, Place.CELLS)
            decay = decay * (seen if self._system.has_live_supplies else density)
        cell_gains = [term for term in (source, None if decay is None else -decay) if term is not None]
        if reacted := self._reacted(index, on_surface=False):
            source = sum_of(reacted) + (0.0 if source is None else source)
        gain = (np.zeros(graph.size) if source is None else source) - (0.0 if decay is None else decay)

        entering = inflow + sum_of(self._reacted(index, on_surface=True))
        leaving, piece_gains, residual = entering, [], None
        if species.is_open:
            leaving, exchange, residual = species.surface_balance(point, own, felt, entering)
            gain, piece_gains = gain - self._system.places.sum_by_cell(leaving), [inflow, -exchange]
        made, lost = (None if term is None else value_of(term) for term in (source, decay))
        fluxes = Fluxes(value_of(density), made, lost, value_of(entering), value_of(leaving))
        return Balance(gain - outflow, gain, residual, fluxes, cell_gains, piece_gains)


def balances_at(system: System, point: Point, felt: Sequence[Felt] | None = None) -> list[Balance]:
    """By default every term sees the point's own densities."""
    balances = Balances(system, point, felt or system.present(point))
    return [balances.of(species) for species in system.species]


def require_defined(system: System, point: Point) -> None:
    """Evaluate all but the boundary's terms, which raise ``DomainError`` where they are not defined."""
    for species, density in zip(system.species, point.densities):
        if species.energy:
            species.energy.require_convex(value_of(density))
        if species.holds_state:
            species.inner_link(point, species.own_potential(point), [])
            species.source(point), species.decay(point)
    for term in system.reactions:
        if term.pieces is None:
            term.turnover(point)


def rate_of_change(system: System, balances: Sequence[Balance]) -> Array:
    return np.stack([value_of(balance.change) for balance in balances]) / system.graph.volumes


def outgoing_rates(system: System, point: Point, felt: Sequence[Felt] | None = None) -> Array:
    """The fraction of its mass that each cell gives away in unit time, but to sources without state."""
    graph, felt = system.graph, felt or system.present(point)
    rates = [species.rates(point, own) for species, own in zip(system.species, felt)]
    outgoing = np.stack([graph.sum_at_cells(r.forward, r.backward) + (0 if r.loss is None else r.loss) for r in rates])
    for row, balance in zip(outgoing, balances_at(system, point, felt) if system.has_live_supplies else ()):
        density, source, _, inflow, _ = balance.fluxes
        drawn = system.places.sum_by_cell(np.maximum(-inflow, 0)) + (0 if source is None else np.maximum(-source, 0))
        row += np.divide(drawn, density, out=np.zeros(graph.size), where=density > 0)
    return outgoing / graph.volumes


def explicit_bound(system: System, point: Point, felt: Sequence[Felt] | None = None) -> float:
    """The longest explicit step with which no cell gives away more than it has."""
    fastest = largest(system.graph.comm, outgoing_rates(system, point, felt), 0.0)
    return 1 / fastest if fastest else np.inf
