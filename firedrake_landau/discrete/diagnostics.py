"""Free energy, dissipation and the mass budget."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.tags import Ids
from ..support.arrays import Array
from ..support.duals import value_of
from ..support.parallel import largest, total
from .balance import Fluxes
from .places import Place
from .point import Point
from .potential import sum_of
from .system import System
from .transport import Transport

# Beside vacuum the dissipation is infinite; taking the logarithm no lower than here makes it merely large.
_LEAST_DENSITY = 1e-300


class Budget(NamedTuple):
    """Masses for each unit of time. The mass changes at ``source - decay - outflow``."""

    source: float
    decay: float
    outflow: float


def _logarithm(density: Array) -> Array:
    return np.where(density < 0, np.nan, np.log(np.maximum(density, _LEAST_DENSITY)))


def _slope(species: Transport, density: Array) -> Array:
    """H′, but for a constant."""
    return _logarithm(density) if species.energy is None else species.energy.derivatives(density)[1]


def _local_energies(system: System, densities: Array) -> list[Array]:
    point, terms = Point(system.places, densities), []
    for species, density in zip(system.species, densities):
        terms.append(
            density * _logarithm(density) if species.energy is None else species.energy.derivatives(density)[0]
        )
        if species.membranes:
            terms.append(density * species.membranes.potential(point))
        if species.confinement:
            is_whole = species.potential is not None and species.potential.formula is species.confinement
            own = species.own_potential(point) if is_whole else None
            terms.append(density * (own.cells if own else species.confinement.at(point, Place.CELLS)))
    return terms + ([value_of(system.joint_energy.at(point, Place.CELLS))] if system.joint_energy else [])


def free_energy(system: System, densities: Array) -> float:
    """NaN for a model that has none, and where linear diffusion meets a negative density."""
    if not system.has_free_energy:
        return math.nan
    local = system.graph.integrate(np.array(_local_energies(system, densities)))
    return local + sum(term.energy(densities) for term in system.terms if term.targets)


def energy_scale(system: System, densities: Array) -> float:
    """The size of the free energy's terms, which sets its round-off."""
    graph, sizes = system.graph, np.abs(densities)
    scale = graph.integrate(np.abs(_local_energies(system, sizes)))
    scale += sum(
        graph.integrate(row * (1 + np.abs(_slope(species, row)))) for species, row in zip(system.species, sizes)
    )
    for term in (term for term in system.terms if term.targets):
        potential = term.potential(term.whole_response([(1.0, densities)])).cells
        scale += graph.integrate(np.abs(term.weights()[1]) @ sizes * np.abs(potential)) + abs(term.background()[1])
    return scale


def dissipation(system: System, point: Point) -> float:
    """The rate at which fluxes between cells lower the free energy, without those of the drift."""
    graph, result = system.graph, 0.0
    for species, density, felt in zip(system.species, np.asarray(point.densities), system.present(point)):
        own = species.own_potential(point)
        link = species.flux_link(point, own, felt, with_drift=False)
        fluxes = species.flux(link, *graph.ends(density))
        jumps = sum_of([(weight, potential.jumps) for weight, potential in [(1.0, own), *felt] if potential])
        if species.membranes:
            jumps = jumps + graph.differences(species.membranes.potential(point))
        # A flux and its rise have opposite signs, except by round-off when both vanish.
        result += graph.sum_edges(np.abs(fluxes * (graph.differences(_slope(species, density)) + jumps)))
    return result


def _upwinding(conductance: Array, bias: Array) -> Array:
    """The conductance that the fitted flux has beyond a central one."""
    halves = np.abs(bias) / np.maximum(2 * conductance, 1e-3 * np.abs(bias) + 1e-300) + 1e-6
    return np.where(halves > 20, np.abs(bias) / 2 - conductance, conductance * (halves / np.tanh(halves) - 1))


def numerical_diffusion(system: System, point: Point, profiles: Array) -> float:
    """How much upwinding of the drift adds to linear diffusion, where these profiles vary. Potentials do not count."""
    graph, sums = system.graph, np.zeros(2)
    for species, profile in zip(system.species, profiles):
        if species.model.drift is not None and not (species.energy or species.reconstruction):
            link, squares = species.inner_link(point, None, []), graph.differences(profile) ** 2
            sums += [graph.sum_edges(_upwinding(*link) * squares), graph.sum_edges(link.conductance * squares)]
    return sums[0] and float(sums[0] / max(sums[1], 1e-6 * sums[0]))


def smearing_rates(system: System, point: Point) -> Array:
    """For each species, the relative rate at which upwinding lowers ∫ρ², or zero if true diffusion does more.

    Edges count as far as they carry a net flux, since an equilibrium is exact however steep it is.
    """
    graph, rates = system.graph, np.zeros(len(system.species))
    for species, density, felt in zip(system.species, np.asarray(point.densities), system.present(point)):
        own, peak = species.own_potential(point), largest(graph.comm, density)
        if (
            species.energy
            or species.reconstruction
            or not (felt or own or species.model.drift is not None)
            or not peak > 0
        ):
            continue
        link, (tails, heads) = species.inner_link(point, own, felt), graph.ends(density / peak)
        carried = np.abs(link.bias) * np.maximum(tails, heads) + 1e-300
        squares = ((heads - tails) * np.minimum(np.abs(species.flux(link, tails, heads)) / carried, 1)) ** 2
        added, true = (graph.sum_edges(part * squares) for part in (_upwinding(*link), link.conductance))
        rates[species.index] = 2 * added / graph.integrate((density / peak) ** 2) * (added > true)
    return rates


def outflow(system: System, all_fluxes: Sequence[Fluxes], pieces: Array) -> float:
    chosen = pieces[system.places.is_used]
    return float(total(system.graph.comm, float(sum(fluxes.leaving[chosen].sum() for fluxes in all_fluxes))))


def outflows(system: System, all_fluxes: Sequence[Fluxes] | None) -> dict[str, float]:
    """Through each open boundary, by the names of a history's columns. Without fluxes they are NaN."""
    columns = {}
    for name, pieces in system.open_boundaries.items():
        each = (
            [outflow(system, [own], pieces) for own in all_fluxes] if all_fluxes else [math.nan] * len(system.species)
        )
        columns[f"outflow_{name}"] = sum(each)
        columns |= {f"outflow_{name}_{index}": own for index, own in enumerate(each) if system.is_mixture}
    return columns


def through_membranes(system: System, point: Point, ids: Ids, index: int | None) -> float:
    """Between regions of one id, it counts along the axis to which the normal is nearest."""
    graph, result, pairs = system.graph, 0.0, list(zip(system.species, system.present(point)))
    for species, felt in pairs if index is None else [pairs[index]]:
        if species.membranes:
            areas, rises = graph.edges.areas, graph.edges.rises
            signs = np.where(rises, rises, np.sign(areas[np.arange(len(areas)), np.abs(areas).argmax(axis=1)]))
            link = species.flux_link(point, species.own_potential(point), felt)
            fluxes = species.flux(link, *graph.ends(point.densities[species.index]))
            result += graph.sum_edges(signs * fluxes * (graph.edges_of(ids) & species.membranes.is_crossed))
    return result


def budget(system: System, all_fluxes: Sequence[Fluxes]) -> Budget:
    terms = [(fluxes.source, fluxes.decay, fluxes.leaving) for fluxes in all_fluxes]
    local = np.sum([[0.0 if term is None else term.sum() for term in own] for own in terms], axis=0)
    return Budget(*total(system.graph.comm, local).tolist())


def mean_peclet_number(system: System, point: Point) -> float:
    """Over the edges, where the mass is, for the species of linear diffusion in which it is largest."""
    graph, means = system.graph, [0.0]
    for species, density, felt in zip(system.species, np.asarray(point.densities), system.present(point)):
        if not species.is_degenerate:
            conductance, bias = species.inner_link(point, species.own_potential(point), felt)
            weights = np.add(*graph.ends(density * graph.volumes))
            numbers = np.abs(bias) / np.maximum(conductance, np.abs(bias) / 100 + 1e-300)
            means.append(graph.sum_edges(weights * numbers) / (graph.sum_edges(weights) + 1e-300))
    return max(means)
