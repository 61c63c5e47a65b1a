"""Whether waves as short as the cells can grow, so that the mesh decides the pattern.

A wave of wavenumber k decays at k² times the eigenvalues of the diffusion matrix ρ_i (δ_ij H″ + ∂V_i/∂ρ_j + κ_ij k²).
None may be negative at k = 1/h. With a gradient energy κ, an interface then spans about six cells.
"""

import numpy as np

from ..discrete import Place, State, System, sum_of
from ..errors import DomainError
from ..support import TINY, anywhere, as_dual
from .excess import ExcessTerm
from .potentials import PotentialTerm
from .transport import Transport

_BACKWARDS = 1e-6  # A diffusion matrix with an eigenvalue below minus this fraction of its size is not just degenerate.
_ILL_POSED = (
    "At some densities the potential or excess energy makes diffusion run backwards, so the mesh decides the pattern. "
    "Give the attraction a range, with a kernel or a gradient term."
)
_THIN_INTERFACE = (
    "The mesh does not resolve an interface, and so decides its energy and how it moves. Refine the mesh, or make the "
    "gradient term larger."
)


def warnings_about_short_waves(system: System, state: State) -> list[str]:
    found, transports = [], system.terms_of(Transport)
    for mesh in dict.fromkeys(flux.density.mesh for flux in transports):
        fluxes = [flux for flux in transports if flux.density.mesh is mesh]
        if any(flux.density.has_gradient_energy for flux in fluxes):
            local, message = _between_cells(system, state, fluxes), _THIN_INTERFACE
        else:
            local, message = state, _ILL_POSED
        if _has_growing_waves(system, state, local, fluxes):
            found.append(message)
    return found


def _between_cells(system: System, state: State, fluxes: list[Transport]) -> State:
    """Each cell takes the densities of its steepest edges' midpoints, since a whole interface may lie in one edge."""
    graph, scales = fluxes[0].density.graph, dict(zip(system.densities, system.densities.scales(state.densities)))
    weights = sum_of((1, (graph.differences(state[flux.density]) / scales[flux.density]) ** 2) for flux in fluxes)
    values, sums = system.densities.split(state.densities), graph.sum_at_cells(weights, weights)
    for density in (flux.density for flux in fluxes):
        halves = weights * graph.differences(state[density]) / 2
        values[density] = values[density] + graph.sum_at_cells(halves, -halves) / (sums + TINY)
    between = system.state(system.densities.join(values), state.values)
    try:
        for term in system.terms:
            term.require_defined(between)
    except DomainError:  # A bound on the density that varies in space may lie between two cells.
        return state
    return between


def _has_growing_waves(system: System, state: State, local: State, fluxes: list[Transport]) -> bool:
    """All but the gradient terms are taken at the ``local`` state."""
    if not (terms := [term for term in system.terms_of(PotentialTerm) if term.is_nonlinear]):
        return False
    densities = system.densities
    varied = State(local.values | dict(zip(densities, densities.layout.unknowns(local.densities))))
    columns = dict(zip(densities, densities.layout.columns))
    matrices = np.zeros((fluxes[0].density.size, len(fluxes), len(fluxes)))
    for i, flux in enumerate(fluxes):
        values, driving = local[flux.density], [term for term in terms if flux.density in term.driven]
        matrices[:, i, i] = flux.energy.diffusivity(values) if flux.energy else 1
        derivatives = as_dual(sum_of((1, term.potential(varied).cells) for term in driving)).derivatives
        for j, other in enumerate(each.density for each in fluxes):
            formulas = (term.stiffness.get(other) for term in driving if isinstance(term, ExcessTerm))
            stiffness = sum(formula.at(state, Place.CELLS) for formula in formulas if formula)
            matrices[:, i, j] += values * (derivatives.get(columns[other], 0) + stiffness)
    # By Gershgorin's theorem, the others are positive.
    doubtful = (2 * np.diagonal(matrices, axis1=1, axis2=2) < np.abs(matrices).sum(axis=2)).any(axis=1)
    values = np.linalg.eigvals(matrices[doubtful])
    return anywhere(system.comm, (values.real < -_BACKWARDS * np.abs(values).max(axis=1, keepdims=True)).any())
