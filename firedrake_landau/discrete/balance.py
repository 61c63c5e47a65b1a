"""The sum of one density's terms at a state: with derivatives for Newton's method, or frozen as an M-matrix."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..support import Array, Values, largest, value_of
from .faces import Elimination, face_fluxes, face_values
from .potential import ZERO, sum_of
from .state import State
from .system import System
from .term import Source, sources_of, total_sink, total_source
from .unknowns import Density


class MassRates(NamedTuple):
    """What changes one density's mass in unit time, by cell or by boundary face: the lines of its budget."""

    values: Array  # of the density that the terms acted on
    gained: Array
    lost: Array
    entering: Array  # from the sources on faces
    leaving: Array  # through the faces, net of all terms there

    def drawn(self, density: Density) -> Array:
        """What negative sources take from each cell."""
        return density.places.sum_by_cell(np.maximum(-self.entering, 0)) + np.maximum(-self.gained, 0)


class Balance(NamedTuple):
    change: Values  # |K| dρ/dt
    gain: Values  # the same without the fluxes along edges
    rates: MassRates
    gains: list[Source]  # the terms that change the mass
    shape: Array | None = None  # along which the constraint on its mass acts, if that is more than round-off


def further_fluxes(density: Density, state: State) -> Values:
    return sum_of((1, flux) for term in density.terms for flux in term.edge_fluxes(density, state))


def balance_of(system: System, density: Density, state: State) -> Balance:
    values, graph = state[density], density.graph
    outflow = graph.net_outflow(sum_of([(1, density.flux.along_edges(state)), (1, further_fluxes(density, state))]))
    sources = sources_of(density, state)
    gained, lost = total_source(sources, density, on_faces=False), total_sink(density, state, on_faces=False)
    gains = [
        source if len(source.factors) > 1 else Source(source.factors, *source.to(density))
        for source in sources
        if not source.is_transfer
    ]
    if lost is not ZERO:
        # A sink must see the same density as the source that matches it, and coefficients see no negative one.
        lost = lost * (np.maximum(values, 0.0) if system.exchanges_mass and not density.is_number else values)
        gains.append(Source({density: -1.0}, lost))
    gain, faces = sum_of([(1, gained), (-1, lost)]), face_fluxes(density, state)
    if density.faces.any_open:
        gain = gain - density.places.sum_by_cell(faces.leaving)
        gains.append(Source({density: -1.0}, faces.absorbed, on_faces=True))
    rates = MassRates(*map(value_of, (values, gained, lost, faces.source, faces.leaving)))
    return Balance(gain - outflow, gain, rates, gains)


def balances_at(system: System, state: State) -> dict[Density, Balance]:
    return {density: balance_of(system, density, state) for density in system.densities}


def rate_of_change(system: System, balances: dict[Density, Balance]) -> Array:
    """dρ/dt, as a vector. Where nothing is stored it is the residual, for each unit of volume."""
    return system.densities.join({d: value_of(balance.change) / d.graph.volumes for d, balance in balances.items()})


@dataclass(frozen=True, eq=False)
class FrozenRates:
    """With frozen coefficients and no sources, |K| dρ/dt = −loss ρ − the net outflow of forward ρ_K − backward ρ_L."""

    forward: Array
    backward: Array
    loss: Array
    sink: Array  # the part of the loss that is not through faces
    faces: Elimination | None


def frozen_rates(density: Density, state: State) -> FrozenRates:
    """At a plain state. All are non-negative, so an implicit step with them has an M-matrix."""
    (forward, backward), sink = density.flux.edge_rates(state), total_sink(density, state, on_faces=False)
    if not density.faces.any_open:
        return FrozenRates(forward, backward, sink, sink, None)
    faces = Elimination(density, state, *density.flux.face_rates(state, face_values(density, state)))
    lost, *crossing = faces.matrix_entries()
    forward, backward = (sum_of([(1, rates), (1, more)]) for rates, more in zip((forward, backward), crossing))
    return FrozenRates(forward, backward, sink + density.places.sum_by_cell(lost), sink, faces)


def outgoing_rates(system: System, state: State) -> Array:
    """The fraction of its mass that each cell gives away in unit time, but to sources that do not depend on it."""
    outgoing = {}
    for density in system.densities:
        rates, values = frozen_rates(density, state), state[density]
        outgoing[density] = density.graph.sum_at_cells(rates.forward, rates.backward) + rates.loss
        if system.exchanges_mass and not density.is_number:
            drawn = balance_of(system, density, state).rates.drawn(density)
            outgoing[density] += np.divide(drawn, values, out=np.zeros(density.size), where=values > 0)
    return system.densities.join(outgoing) / system.densities.volumes


def explicit_bound(system: System, state: State) -> float:
    """The longest explicit step with which no cell gives away more than it has."""
    fastest = largest(system.comm, outgoing_rates(system, state), 0.0)
    return 1 / fastest if fastest else np.inf
