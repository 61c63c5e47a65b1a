"""Signs that round-off or the mesh, rather than the model, has decided a steady state or its rates."""

import numpy as np

from ..discrete import Density, State, System, sources_of
from ..discrete.unknowns import EMPTY
from ..support import Array, largest, total
from ..terms.accuracy import numerical_diffusion, warnings_about_walls
from ..terms.short_waves import warnings_about_short_waves

BLOCKED = (
    "The steady state depends on the guess: some regions exchange no mass to within round-off, "
    "because of a high barrier or zero diffusivity."
)
FAMILY = (
    "The steady state has a neutral mode. If it is one of a family, as at the end of an epidemic, then the path "
    "decides which, and the search follows that only roughly. Use a Stepper with stop_when_steady."
)
# A collapsed cell has this share of the mass, and these multiples of the mean density and of its neighbours'.
_SHARE_OF_MASS, _ABOVE_MEAN, _ABOVE_NEIGHBOURS = 0.1, 5, 1.5
_UPWINDED, _AT_FRONT = 0.1, 0.01  # These shares of a mode's diffusion, or of the mode itself, are worth a warning.


def warnings_about_state(system: System, state: State) -> list[str]:
    for density in (density for density in system.densities if not density.is_number):
        graph, values, mass = density.graph, state[density], density.graph.integrate(state[density])
        is_peak = (values * graph.volumes > _SHARE_OF_MASS * mass) & (values > _ABOVE_MEAN * mass / graph.volume)
        peak = largest(graph.comm, values[is_peak & graph.exceeds_neighbours(values, _ABOVE_NEIGHBOURS)], 0.0)
        # Among shells of growing volume, the rim of a wide plateau would pass for a peak.
        if peak and total(graph.comm, np.sum(_ABOVE_NEIGHBOURS * values > peak)) <= _ABOVE_NEIGHBOURS / _SHARE_OF_MASS:
            return ["The state has collapsed to about one cell, so the mesh decides its shape. Refine the mesh there."]
    return warnings_about_walls(system, state) + warnings_about_short_waves(system, state)


def vacuum_of(density: Density, state: State) -> Array:
    """The cells beyond a front. What is put there only drifts back, at a rate that the mesh decides."""
    has_front = density.flux.is_degenerate and all(source.on_faces for source in sources_of(density, state))
    return has_front & (state[density] < EMPTY * largest(density.graph.comm, state[density]))


def _front(density: Density, state: State) -> Array:
    is_empty = vacuum_of(density, state)
    tails, heads = density.graph.ends(is_empty.astype(float))
    return ~is_empty & (density.graph.sum_at_cells(heads, tails) > 0)


def warnings_about_rates(system: System, state: State, rates: Array, modes: Array, noise: Array) -> list[str]:
    """For modes that are not those of a symmetry."""
    found = []
    if (is_lost := np.abs(rates.real) < noise).any():
        found.append(
            f"The rate {rates[is_lost][0]:.3g} is decided by round-off: its real part cannot be told from zero to "
            f"within {noise[is_lost][0]:.0e}. The cause may be a high barrier, or a family of steady states."
        )
    if (excess := max((numerical_diffusion(system, state, mode) for mode in modes), default=0.0)) > _UPWINDED:
        found.append(
            f"The mesh decides these rates: upwinding adds {excess:.0%} to the diffusion of a mode, which may also "
            "hide an instability. Use face_value='reconstructed', or refine the mesh."
        )
    norms, fronts = system.densities.norms, np.concatenate([_front(density, state) for density in system.densities])
    if (share := max((norms(mode * fronts).sum() / norms(mode).sum() for mode in modes), default=0)) > _AT_FRONT:
        found.append(
            f"The front decides these rates: {share:.0%} of a mode lies in the cells next to vacuum, and so depends "
            "on where the front falls within them. Refining hardly helps: step a disturbance that moves the front "
            "by several cells."
        )
    return found
