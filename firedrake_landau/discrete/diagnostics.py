"""Free energy, dissipation and the mass budget."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from ..support.parallel import total
from .system import Fluxes, System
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


def free_energy(system: System, densities: Array) -> float:
    """NaN where linear diffusion meets a negative density."""
    energy = sum(term.energy(system.graph, densities) for term in system.terms)
    for species, density in zip(system.species, densities):
        local = density * _logarithm(density) if species.energy is None else species.energy.derivatives(density)[0]
        potential = species.potential()
        energy += system.graph.integrate(local if potential is None else local + potential * density)
    return float(energy)


def dissipation(system: System, densities: Array) -> float:
    """The rate at which fluxes between cells lower the free energy, without those of the drift."""
    result = 0.0
    for species, density, forces in zip(
        system.species, densities, system.forces(system.potentials([(1.0, densities)]))
    ):
        coefficients = species.coefficients()
        if coefficients.flow is not None:
            coefficients = replace(coefficients, flow=None)
        fluxes = species.edge_fluxes(species.rates(coefficients, forces, density), density)
        slope = _logarithm(density) if species.energy is None else species.energy.derivatives(density)[1]
        rises = system.graph.differences(slope) + coefficients.forces[: len(fluxes)]
        rises += 0 if forces is None else forces[: len(fluxes)]
        # A flux and its rise have opposite signs, except by round-off when both vanish.
        result += system.graph.sum_edges(np.abs(fluxes * rises))
    return result


def outflow(species: Transport, fluxes: Fluxes, pieces: Array | None = None) -> float:
    boundary, rates = species.boundary, fluxes.rates
    leaving = rates.leaving * boundary.at_cells(fluxes.density) - rates.entering - fluxes.data.supply.inflow
    return float(total(species.graph.comm, np.sum(leaving if pieces is None else leaving[pieces[boundary.is_open]])))


def budget(all_species: Sequence[Transport], all_fluxes: Sequence[Fluxes]) -> Budget:
    sums = np.zeros(3)
    for species, fluxes in zip(all_species, all_fluxes):
        source, decay = fluxes.data.supply.source, fluxes.data.coefficients.decay
        local = [0.0 if source is None else source.sum(), 0.0 if decay is None else np.sum(decay * fluxes.density)]
        sums += [*total(species.graph.comm, np.array(local)), outflow(species, fluxes)]
    return Budget(*sums.tolist())


def energy_scale(system: System, densities: Array) -> float:
    """The size of the free energy's terms, which sets its round-off."""
    graph, potentials = system.graph, system.potentials([(1.0, densities)])
    scale = 0.0 if potentials is None else graph.integrate(np.abs(potentials[:, : graph.size] * densities))
    scale += sum(abs(term.background()[1]) for term in system.terms)
    for species, density in zip(system.species, np.abs(densities)):
        potential = species.potential()
        sizes = (
            1 + np.abs(_logarithm(density))
            if species.energy is None
            else np.abs(species.energy.derivatives(density)[1])
        )
        scale += graph.integrate(density * (sizes if potential is None else sizes + np.abs(potential)))
    return scale
