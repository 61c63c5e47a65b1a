"""Signs that an answer belongs to the scheme or the mesh, not to the model."""

import warnings

import numpy as np

from ..discrete import State, System, potentials_of
from ..errors import AccuracyWarning
from ..support import TINY, Array, anywhere, largest
from .flux import EdgeCoefficients
from .interactions import KernelTerm
from .short_waves import warnings_about_short_waves
from .transport import Transport

_INTERVAL = 32  # The costlier checks are made after 1, 2, 4, ... steps, and then this often.
_SMEARED = 0.25  # The part of the density's square integral that numerical diffusion may take away.
# SecondOrder's stiff modes ring a little, so a rise in the energy counts only beyond these fractions of its fall so far
# and of its terms.
_NOTABLE_RISE, _ROUND_OFF = 1e-2, 1e-9
_UPWIND, _CENTRAL = 20, 1e-6  # Beyond these half Péclet numbers, z coth z is z and is one.
_LEAST_ORDER, _AT_WALL = 0.75, 0.01  # Cells that converge more slowly may hold this share of the mass.
_LARGEST_PECLET = 100  # One edge without diffusion must not decide a mean.


def _upwinding(edges: EdgeCoefficients) -> Array:
    """c (z coth z − 1) for z = |w| / 2c: the conductance that the fitted flux has beyond a central one."""
    conductance, speed = edges.conductance, np.abs(edges.drift)
    halves = speed / np.maximum(2 * conductance, speed / (2 * _UPWIND) + TINY) + _CENTRAL
    return np.where(halves > _UPWIND, speed / 2 - conductance, conductance * (halves / np.tanh(halves) - 1))


def _upwinded(system: System) -> list[Transport]:
    return [flux for flux in system.terms_of(Transport) if not (flux.energy or flux.reconstruction)]


def numerical_diffusion(system: System, state: State, profiles: Array) -> float:
    """How much upwinding of the velocity adds to linear diffusion, where these profiles vary."""
    sums = np.zeros(2)
    for flux in (flux for flux in _upwinded(system) if flux.velocity):
        graph = flux.density.graph
        edges, squares = flux.coefficients(state, []), graph.differences(profiles[flux.density.block]) ** 2
        sums += [graph.sum_edges(_upwinding(edges) * squares), graph.sum_edges(edges.conductance * squares)]
    return sums[0] and float(sums[0] / max(sums[1], _CENTRAL * sums[0]))


def _smearing_rate(flux: Transport, state: State) -> float:
    """The relative rate at which upwinding lowers ∫ρ², or zero if true diffusion does more.

    Edges count as far as they carry a net flux, since an equilibrium is exact however steep it is.
    """
    graph, potentials, values = flux.density.graph, potentials_of(flux.density, state), state[flux.density]
    if flux.density.has_gradient_energy:  # That smooths the density by right.
        potentials = []
    if not ((potentials or flux.velocity) and (peak := largest(graph.comm, values)) > 0):
        return 0.0
    edges, (tails, heads) = flux.coefficients(state, potentials), graph.ends(values / peak)
    carried = np.abs(edges.drift) * np.maximum(tails, heads) + TINY
    squares = ((heads - tails) * np.minimum(np.abs(flux.along(edges, state) / peak) / carried, 1)) ** 2
    added, true = (graph.sum_edges(part * squares) for part in (_upwinding(edges), edges.conductance))
    return 2 * added / graph.integrate((values / peak) ** 2) * (added > true)


def mean_peclet_number(system: System, state: State) -> float:
    """|w| / c over the edges, weighted by mass, for the species of linear diffusion in which it is largest."""
    means = [0.0]
    for flux in (flux for flux in system.terms_of(Transport) if not flux.is_degenerate):
        graph = flux.density.graph
        conductance, drift = flux.coefficients(state, potentials_of(flux.density, state))
        weights = np.add(*graph.ends(state[flux.density] * graph.volumes))
        numbers = np.abs(drift) / np.maximum(conductance, np.abs(drift) / _LARGEST_PECLET + TINY)
        means.append(graph.sum_edges(weights * numbers) / (graph.sum_edges(weights) + TINY))
    return max(means)


def warnings_about_walls(system: System, state: State) -> list[str]:
    for flux in system.terms_of(Transport):
        graph, values = flux.density.graph, state[flux.density]
        is_slow = np.abs(1 + flux.wall_exponents(state)) < _LEAST_ORDER
        if graph.integrate(values * (graph.sum_faces(1.0 * is_slow) > 0)) > _AT_WALL * graph.integrate(np.abs(values)):
            return [
                "Mass collects at a wall where the diffusivity vanishes or the potential is infinite. The mesh decides "
                "how much comes back, and refining hardly helps. If none should, give that boundary Dirichlet(0); "
                "otherwise grade the mesh geometrically towards it."
            ]
    return []


class AccuracyChecks:
    """Those of one run. Each kind of warning is given once."""

    def __init__(self, system: System) -> None:
        self.system, self._raised = system, set[str]()
        self._steps, self._unseen_time, self._smeared = 0, 0.0, np.zeros(len(_upwinded(system)))
        self._highest = self._lowest = np.nan
        self._start: State | None = None

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._raised:
            self._raised.add(kind)
            warnings.warn(message, AccuracyWarning, stacklevel=5)

    def review(self, state: State, energy: float, dt: float, is_disturbed: bool) -> None:
        """For the start, with no ``dt``, and then each step. The user may have disturbed the data or the densities."""
        if self.system.is_gradient_flow:
            self._review_energy(state, energy, is_disturbed or not dt)
        self._start = state if is_disturbed or not self._start else self._start
        self._steps, self._unseen_time = self._steps + bool(dt), self._unseen_time + dt
        if not dt:
            self._review_mobility(state)
        if self._steps & (self._steps - 1) == 0 or self._steps % _INTERVAL == 0:
            self._review_smearing(state)
            for term in self.system.terms if dt else ():
                for message in term.accuracy_warnings(self._start, state):
                    self._warn(message, message)
            for message in warnings_about_walls(self.system, state) + warnings_about_short_waves(self.system, state):
                self._warn(message, message)

    def _review_energy(self, state: State, energy: float, is_start: bool) -> None:
        if is_start:
            self._highest = self._lowest = energy
        rise, self._lowest = energy - self._lowest, min(self._lowest, energy)
        is_notable = rise > _NOTABLE_RISE * (self._highest - self._lowest) and "energy" not in self._raised
        if is_notable and rise > _ROUND_OFF * self.system.energy_magnitude(state.densities):
            self._warn(
                "energy",
                "The free energy of this closed model has risen, so the steps are too long. "
                "Shorten dt, give run a tolerance, or use EnergyStable() if all that is concave is quadratic.",
            )

    def _review_mobility(self, state: State) -> None:
        system = self.system
        # An immobile species may well have a charge in a mixture's field, or a share in its joint energy.
        driven = {density for term in system.terms_of(KernelTerm) for density in term.driven}
        for flux in system.terms_of(Transport):
            is_driven = flux.density in driven or flux.model.potential is not None or flux.model.fields
            is_mobile = not is_driven or flux.is_degenerate or flux.coefficients(state, []).conductance.any()
            if not anywhere(system.comm, is_mobile) and system.graph.global_size > 2:
                self._warn(
                    "mobility",
                    "The diffusivity multiplies the whole flux, so with diffusivity=0 a potential or a kernel moves "
                    "nothing. For motion without diffusion, use internal_energy=lambda r: 0, or drift=.",
                )

    def _review_smearing(self, state: State) -> None:
        if self._unseen_time and "smearing" not in self._raised:
            self._smeared += self._unseen_time * np.array([_smearing_rate(f, state) for f in _upwinded(self.system)])
            if (self._smeared > _SMEARED).any():
                self._warn(
                    "smearing",
                    "Numerical diffusion rules this run: drift dominates on the scale of a cell, and upwinding has "
                    "smeared the density far more than its own diffusion. Use face_value='reconstructed', or refine.",
                )
        self._unseen_time = 0.0
