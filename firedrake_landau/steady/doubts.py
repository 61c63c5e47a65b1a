"""Signs that round-off or the mesh, rather than the model, has decided an answer."""

import numpy as np

from ..discrete.diagnostics import numerical_diffusion
from ..discrete.point import Point
from ..discrete.system import System
from ..support.arrays import Array
from ..support.parallel import anywhere, largest

BLOCKED = (
    "The steady state depends on the guess: some regions exchange no mass to within round-off, "
    "because of a high barrier or zero diffusivity."
)
FAMILY = (
    "The steady state has a neutral mode. If it is one of a family, as at the end of an epidemic, then the path "
    "decides which, and the search follows that only roughly. Use a Stepper with stop_when_steady."
)


def doubts_about_state(system: System, densities: Array) -> list[str]:
    graph, weights = system.graph, system.graph.edges.weights
    for density in densities:
        (tails, heads), mass = graph.ends(density), graph.integrate(density)
        around = graph.sum_at_cells(weights * heads, weights * tails)
        is_peak = (density * graph.volumes > mass / 10) & (density > 5 * mass / graph.volume)
        if anywhere(graph.comm, (is_peak & (density * graph.sum_at_cells(weights, weights) > 1.5 * around)).any()):
            return ["The state has collapsed to about one cell, so the mesh decides its shape. Refine the mesh there."]
    return []


def vacuum_of(system: System, densities: Array) -> Array:
    """The cells beyond a front. What is put there only drifts back, at a rate that the mesh decides."""
    reacting = {index for term in system.reactions for index in term.species}
    is_empty = np.zeros(densities.shape, bool)
    for species, density in zip(system.species, densities):
        if species.is_degenerate and species.model.source is None and species.index not in reacting:
            is_empty[species.index] = density < 1e-11 * largest(system.graph.comm, density)
    return is_empty


def doubts_about_rates(system: System, point: Point, rates: Array, modes: Array, noise: Array) -> list[str]:
    """For modes that are not those of a symmetry."""
    graph, densities, doubts = system.graph, np.asarray(point.densities), []
    if (is_lost := np.abs(rates.real) < noise).any():
        doubts.append(
            f"The rate {rates[is_lost][0]:.3g} is decided by round-off: its real part cannot be told from zero to "
            f"within {noise[is_lost][0]:.0e}. The cause may be a high barrier, or a family of steady states."
        )
    if (excess := max((numerical_diffusion(system, point, mode) for mode in modes), default=0.0)) > 0.1:
        doubts.append(
            f"The mesh decides these rates: upwinding adds {excess:.0%} to the diffusion of a mode, which may also "
            "hide an instability. Use face_value='reconstructed', or refine the mesh."
        )
    fronts = []
    for is_empty in vacuum_of(system, densities):
        tails, heads = graph.ends(is_empty.astype(float))
        fronts.append(~is_empty & (graph.sum_at_cells(heads, tails) > 0))
    share = max((graph.integrate(np.abs(mode) * fronts) / graph.integrate(np.abs(mode)) for mode in modes), default=0)
    if share > 0.01:
        doubts.append(
            f"The front decides these rates: {share:.0%} of a mode lies in the cells next to vacuum, and so depends "
            "on where the front falls within them. Refining hardly helps: step a disturbance that moves the front "
            "by several cells."
        )
    return doubts
