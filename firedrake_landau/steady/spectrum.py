"""The slowest rates at which small disturbances of a state decay."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..discrete.balance import outgoing_rates
from ..discrete.conservation import Conserved
from ..discrete.equations import Equations, Unknowns
from ..discrete.point import Point
from ..discrete.system import Densities, System
from ..errors import AccuracyWarning, DomainError, InputError
from ..interaction.cloud import Cloud
from ..model.species import Mixture, Model
from ..solvers import eigen
from ..solvers.jacobian import Jacobian
from ..solvers.options import SolverOptions
from ..stepping.implicit import ImplicitSolver
from ..support.arrays import EPSILON, Array
from ..support.parallel import largest, total
from .doubts import doubts_about_rates, doubts_about_state, vacuum_of
from .resolvent import Resolvent
from .symmetry import symmetry_modes
from .timescales import diffusive_rate

# Up to so many unknowns all eigenvalues are computed; up to the second, if the iteration leaves a doubt.
_DENSE, _DENSE_AT_NEED = 600, 3000
# The rates that a coarse mesh can give to a symmetry, relative to that of diffusion across it.
_PINNED = 0.1


@dataclass(frozen=True)
class Spectrum:
    """A disturbance along ``modes[i]`` behaves as exp(-rates[i] t). Rates come in order of their real parts.

    A complex pair is never split, and its modes are the real and the imaginary part. Changes of conserved sums
    are left out. ``is_symmetry`` marks slow modes that only shift or turn the state, in a model and a domain that
    have this symmetry; their rates are the mesh's doing, and do not count towards instability. Nor do real parts
    within ``noise`` of zero. ``scale`` is about the rate of diffusion across the mesh.
    """

    rates: Array
    modes: Any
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
    rho: Densities,
    count: int = 4,
    *,
    face_value: str = "harmonic",
    solver_parameters: Mapping[str, object] | str | None = None,
) -> Spectrum:
    """The ``count`` rates of least real part, of the dynamics linearised at ``rho``. A negative one means growth.

    There are more if the last is one of a complex pair, or if symmetries would hide an instability.
    """
    system = System(model, rho, None, face_value)
    solver, densities = ImplicitSolver(system, SolverOptions(solver_parameters)), system.read()
    unknowns = solver.unknowns(None)
    assert unknowns is not None
    spectrum = Stability(unknowns).spectrum(point := solver.complete(densities), count)
    rates, modes, noise = (
        np.asarray(part)[~spectrum.is_symmetry] for part in (spectrum.rates, spectrum.modes, spectrum.noise)
    )
    for doubt in doubts_about_state(system, densities) + doubts_about_rates(system, point, rates, modes, noise):
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return replace(spectrum, modes=[system.as_functions(mode) for mode in spectrum.modes])


class Stability:
    """It keeps the Jacobians' patterns from one state to the next."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, self._system, self._graph = unknowns, unknowns.system, unknowns.system.graph
        self._jacobians: dict[int, Jacobian] = {}
        self._cloud = Cloud(self._graph.comm, self._graph.centroids, self._graph.volumes)
        self.most_rates = self._graph.global_size * len(self._system.species)

    def _random(self, seed: int) -> Array:
        count = len(self._system.species)
        return np.concatenate([self._cloud.noise(count * seed + species) - 0.5 for species in range(count)])

    def spectrum(self, point: Point, count: int, must_see_all: bool = True) -> Spectrum:
        """The modes are arrays. Without ``must_see_all``, stable rates may be missed."""
        if not 1 <= count <= self.most_rates:
            raise InputError(f"The number of rates must be at least 1, and less than the number of cells, not {count}.")
        spectrum = self._spectrum(point, count, must_see_all)
        # Up to six rigid motions may come before an instability that is slower than the mesh's effect on them.
        if spectrum.is_stable and spectrum.is_symmetry[-1:].any() and spectrum.rates[-1].real < 0:
            return self._spectrum(point, min(count + 6, self.most_rates), must_see_all)
        return spectrum

    def _spectrum(self, point: Point, count: int, must_see_all: bool) -> Spectrum:
        system, graph, densities = self._system, self._graph, np.asarray(point.densities)
        base, scales = diffusive_rate(system, point), self._scales(densities)

        def resolvent_at(shift: float, slot: int = 0) -> Resolvent:
            jacobian = self._jacobians.setdefault(slot, Jacobian(self._unknowns.layout))
            return Resolvent(self._unknowns, point, scales, shift, jacobian)

        # An odd factor keeps the shift away from rates that are simple multiples of the diffusive one.
        resolvent, size, found = resolvent_at(0.7391 * base), self._unknowns.layout.global_size, None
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
        modes = np.divide(
            vectors.reshape(-1, *scales.shape), scales, out=np.zeros((len(rates), *scales.shape)), where=scales > 0
        )

        rates, modes = self._with_accidental_zeros(point, rates, modes, count)

        # Round-off changes a rate by a fraction of those at which the mode's cells exchange mass.
        weighted = np.abs(modes) * graph.volumes
        sums = total(graph.comm, np.array([weighted * outgoing_rates(system, point), weighted]).sum(axis=(2, 3)))
        noise = 100 * EPSILON * sums[0] / sums[1] + (search.error if found else 1e-12) * base
        is_symmetry = np.abs(rates) < _PINNED * base
        if is_symmetry.any():
            is_symmetry = symmetry_modes(system, point, modes, np.where(is_symmetry, np.abs(rates), np.inf))
        return Spectrum(rates, modes, is_symmetry, base, noise)

    def _conserved(self, point: Point) -> list[Conserved]:
        equations = Equations(self._unknowns, point, 1.0)
        with np.errstate(all="ignore"):
            equations.residual(self._unknowns.vector(point))
        return equations.conserved

    def _with_accidental_zeros(self, point: Point, rates: Array, modes: Array, count: int) -> tuple[Array, Array]:
        """A sum that is conserved only at this very state, like the mass at ρ = 0 of a source ρ², has rate zero."""
        graph, densities = self._graph, np.asarray(point.densities)
        if not self._system.holds_state or not (here := self._conserved(point)):
            return rates, modes
        nearby = densities * (0.999 + 1e-3 * self._random(0).reshape(densities.shape)) + 1e-9 * (
            largest(graph.comm, densities) or 1.0
        )
        surfaces = {index: point.places.behind(nearby[index]) for index in point.surfaces}
        try:
            elsewhere = self._conserved(Point(point.places, nearby, surfaces, point.fields))
        except DomainError:
            return rates, modes
        lasting = {(own.part, own.pivot) for own in elsewhere}
        extra = [own for own in here if (own.part, own.pivot) not in lasting][: len(here) - len(elsewhere)]
        if not extra:
            return rates, modes
        more = [np.outer(np.arange(len(densities)) == own.pivot, graph.parts.labels == own.part) for own in extra]
        rates, modes = np.concatenate([rates, np.zeros(len(extra))]), np.concatenate([modes, more])
        order = np.argsort(rates.real, kind="stable")
        order = order[: count + int(rates[order[:count]].imag.sum() != 0)]
        return rates[order], modes[order]

    def _scales(self, densities: Array) -> Array:
        """The weights of an L2 norm. They tame peaks, as the free energy's own norm does, and any units."""
        graph = self._graph
        means = np.array([[graph.integrate(row) / graph.volume] for row in densities])
        means = np.where(means > 0, np.maximum(means, 1e-6 * means.max()), means.max() or 1.0)
        squares = graph.volumes / (graph.volume * means * (means + densities))
        return np.sqrt(squares) * ~vacuum_of(self._system, densities)
