"""The slowest rates at which small disturbances of a state decay."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..discrete import Equations, Rho, State, Subsystem, balances_at
from ..discrete.balance import outgoing_rates
from ..discrete.conservation import Conserved
from ..discrete.faces import FaceEquation
from ..errors import AccuracyWarning, DomainError, InputError
from ..interaction.cloud import Cloud
from ..model.species import Mixture, Model
from ..solvers import Jacobian, SolverOptions, eigen
from ..stepping.implicit import ImplicitSolver
from ..support import EPSILON, Array, Dual, as_dual, total
from ..support.arguments import as_count
from ..terms.build import system_of
from .accuracy import vacuum_of, warnings_about_rates, warnings_about_state
from .resolvent import Resolvent
from .symmetry import symmetry_modes
from .timescales import diffusive_rate

# Up to so many unknowns all eigenvalues are computed; up to the second, if the iteration leaves a doubt.
_DENSE, _DENSE_AT_NEED = 600, 3000
# The rates that a coarse mesh can give to a symmetry, relative to that of diffusion across it.
_PINNED = 0.1
_RIGID_MOTIONS = 6  # So many may come before an instability that is slower than the mesh's effect on them.
_SHIFT = 0.7391  # times the diffusive rate. It is odd, to keep away from rates that are simple multiples of that.
_ROUND_OFF, _DENSE_ERROR = 100 * EPSILON, 1e-12  # of a rate, relative to its cells' exchange and to the diffusive rate
_HUGE = 1e100  # far beyond any ratio of units
_NEARBY, _TRACE = 1e-3, 1e-9  # A nearby state has densities changed by the first fraction, and at least the second.


@dataclass(frozen=True)
class Spectrum:
    """A disturbance along ``modes[i]`` behaves as exp(-rates[i] t). Rates come in order of their real parts.

    A complex pair is never split, and its modes are the real and the imaginary part. Changes of conserved sums
    are left out. ``is_symmetry`` marks slow modes that only shift or turn the state, in a model and a domain that
    have this symmetry; their rates are the mesh's doing, and do not count towards instability. Nor do real parts
    within ``noise`` of zero. ``scale`` is about the rate of diffusion across the mesh.
    """

    rates: Array
    modes: Any  # functions like ``rho``; within the package, an array of their vectors
    is_symmetry: Array
    scale: float
    noise: Array | float = 0.0

    @property
    def growing(self) -> Array:
        """The indices of the unstable modes."""
        return np.flatnonzero((self.rates.real < -self.noise) & ~self.is_symmetry)

    @property
    def is_stable(self) -> bool:
        return not len(self.growing)


def relaxation_rates(
    model: Model | Mixture,
    rho: Rho,
    count: int | None = 4,
    *,
    face_value: str | None = "harmonic",
    solver_parameters: Mapping[str, object] | str | None = None,
) -> Spectrum:
    """The ``count`` rates of least real part, of the dynamics linearised at ``rho``. A negative one means growth.

    They are eigenvalues of −∂(dρ/dt)/∂ρ, with any fields following the densities at once. There are more if the last is
    one of a complex pair, or if symmetries would hide an instability. The other parameters are as for ``Stepper``.

    Examples
    --------
    >>> steady_state(model, rho)
    >>> slowest = relaxation_rates(model, rho, count=1).rates[0]
    """
    system, count = system_of(model, rho, None, face_value), as_count(count, "count", 4)
    solver = ImplicitSolver(system, SolverOptions(solver_parameters))
    spectrum = Stability(solver.subsystem()).spectrum(state := solver.solve_algebraic(system.read()), count)
    is_counted = ~spectrum.is_symmetry
    rates, modes, noise = spectrum.rates[is_counted], spectrum.modes[is_counted], np.asarray(spectrum.noise)[is_counted]
    for message in warnings_about_state(system, state) + warnings_about_rates(system, state, rates, modes, noise):
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return replace(spectrum, modes=[system.as_functions(mode) for mode in spectrum.modes])


class Stability:
    """It keeps the Jacobians' patterns from one state to the next."""

    def __init__(self, subsystem: Subsystem) -> None:
        self._subsystem, self._system, self._graph = subsystem, subsystem.system, subsystem.system.graph
        self._jacobians: dict[int, Jacobian] = {}
        self._clouds = [Cloud(d.graph.comm, d.graph.centroids, d.graph.volumes) for d in self._system.densities]
        self.most_rates = self._system.densities.layout.global_size

    def _random(self, seed: int) -> Array:
        count = len(self._system.densities)
        return np.concatenate([cloud.noise(count * seed + species) - 0.5 for species, cloud in enumerate(self._clouds)])

    def spectrum(self, state: State, count: int, must_see_all: bool = True) -> Spectrum:
        """The modes are arrays. Without ``must_see_all``, stable rates may be missed."""
        if not 1 <= count <= self.most_rates:
            raise InputError(f"The number of rates must be at least 1, and less than the number of cells, not {count}.")
        spectrum = self._spectrum(state, count, must_see_all)
        if spectrum.is_stable and spectrum.is_symmetry[-1:].any() and spectrum.rates[-1].real < 0:
            return self._spectrum(state, min(count + _RIGID_MOTIONS, self.most_rates), must_see_all)
        return spectrum

    def _spectrum(self, state: State, count: int, must_see_all: bool) -> Spectrum:
        system, graph = self._system, self._graph
        base = diffusive_rate(system, state)
        scales = self._scales(state, units := self._units(state, base))

        def resolvent_at(shift: float, slot: int = 0) -> Resolvent:
            jacobian = self._jacobians.setdefault(slot, Jacobian(self._subsystem.layout))
            return Resolvent(self._subsystem, state, scales, units, shift, jacobian)

        resolvent, size, found = resolvent_at(_SHIFT * base), self._subsystem.layout.global_size, None
        if size > _DENSE and 6 * count < size:
            search = eigen.Search(graph.comm, resolvent, resolvent_at, self._random)
            found = search.nearest(count)
            if not system.is_convex and (search.is_complete or size > _DENSE_AT_NEED):
                found = search.leftmost(count, resolvent.fastest_rate(self._random(0)), np.inf if must_see_all else 0.0)
            if not search.is_complete and size > _DENSE_AT_NEED:
                message = "The rates lie too close together to be told apart, so an instability may be missed."
                warnings.warn(f"{message} Check with a Stepper, or on a coarser mesh.", AccuracyWarning, stacklevel=4)
            found = found if search.is_complete or size > _DENSE_AT_NEED else None
        rates, vectors = eigen.leading(found or eigen.all_pairs(graph.comm, resolvent, scales.size), count)
        modes = np.divide(vectors, scales, out=np.zeros(vectors.shape), where=scales > 0)
        rates, modes = self._with_accidental_zeros(state, rates, modes, count)

        # Round-off changes a rate by a fraction of those at which the mode's cells exchange mass.
        weighted = np.abs(modes) * system.densities.volumes
        sums = total(graph.comm, np.array([weighted * outgoing_rates(system, state), weighted]).sum(axis=2))
        noise = _ROUND_OFF * sums[0] / sums[1] + (search.error if found else _DENSE_ERROR) * base
        is_symmetry = np.abs(rates) < _PINNED * base
        if is_symmetry.any():
            is_symmetry = symmetry_modes(system, state, modes, np.where(is_symmetry, np.abs(rates), np.inf))
        return Spectrum(rates, modes, is_symmetry, base, noise)

    def _conserved(self, state: State) -> list[Conserved]:
        equations = Equations(self._subsystem, state, 1.0)
        with np.errstate(all="ignore"):
            equations.residual(self._subsystem.unknowns.join(state.values))
        return equations.conserved

    def _with_accidental_zeros(self, state: State, rates: Array, modes: Array, count: int) -> tuple[Array, Array]:
        """A sum that is conserved only at this very state, like the mass at ρ = 0 of a source ρ², has rate zero."""
        system, densities = self._system, self._system.densities
        if not system.has_nonlinear_sources or not (here := self._conserved(state)):
            return rates, modes
        floor = _TRACE * densities.layout.spread(densities.scales(state.densities))
        nearby = state.densities * (1 + _NEARBY * (self._random(0) - 1)) + floor
        on_faces = {term.unknown: term.guess(nearby) for term in system.terms_of(FaceEquation)}
        try:
            elsewhere = self._conserved(system.state(nearby, state.values | on_faces))
        except DomainError:
            return rates, modes
        lasting = {(kept.part, kept.pivot) for kept in elsewhere}
        extra = [kept for kept in here if (kept.part, kept.pivot) not in lasting][: len(here) - len(elsewhere)]
        pivots = [list(densities)[kept.pivot] for kept in extra]
        more = [densities.join({d: 1.0 * (d.parts.labels == kept.part)}) for d, kept in zip(pivots, extra)]
        rates, modes = np.concatenate([rates, np.zeros(len(extra))]), np.vstack([modes, *more])
        order = np.argsort(rates.real, kind="stable")
        order = order[: count + int(rates[order[:count]].imag.sum() != 0)]
        return rates[order], modes[order]

    def _units(self, state: State, rate: float) -> Array:
        """Each density's mean. One that is zero gets the size at which it would change another at this rate."""
        densities = self._system.densities
        units, masses = densities.scales(state.densities), densities.norms(state.densities)
        for index, empty in list(enumerate(densities)) * int(np.sum(masses == 0)):  # It may act through a chain.
            if not masses[index] and masses.any():
                # The bound on the round-off is Σ |derivative| × magnitude.
                probe = State(state.values | {empty: Dual(state[empty], np.full(empty.size, _HUGE), {})})
                bounds = [
                    as_dual(balance.change).magnitude.sum() for balance in balances_at(self._system, probe).values()
                ]
                effect = np.max(total(densities.comm, np.array(bounds))[masses > 0] / (rate * masses[masses > 0]))
                if effect > np.sqrt(_HUGE):
                    units[index], masses[index] = _HUGE / effect, _HUGE / effect * empty.graph.volume
        return units

    def _scales(self, state: State, units: Array) -> Array:
        """√(|K| / (|Ω| m (m + ρ))) for the mean m: an L2 norm that tames peaks, like the free energy's, and units."""
        densities, scales = self._system.densities, {}
        for density, mean in zip(densities, units):
            squares = density.graph.volumes / (density.graph.volume * (1 + np.abs(state[density]) / mean))
            scales[density] = np.sqrt(squares) / mean * ~vacuum_of(density, state)
        return densities.join(scales)
