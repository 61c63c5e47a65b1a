"""Signs during a run that its answer belongs to the scheme or the mesh, not to the model."""

import warnings

import numpy as np

from ..discrete import diagnostics
from ..discrete.point import Point
from ..discrete.system import System
from ..errors import AccuracyWarning
from ..solvers.layout import Layout
from ..support.duals import as_dual
from ..support.parallel import anywhere

# The costlier checks are made after 1, 2, 4, ... steps, and then this often.
_INTERVAL = 32
# The part of the density's square integral that numerical diffusion may take away.
_SMEARED = 0.25


class Doubts:
    """Each kind is raised once in a run."""

    def __init__(self, system: System) -> None:
        self.system, self._raised = system, set[str]()
        self._steps, self._unseen_time, self._smeared = 0, 0.0, np.zeros(len(system.species))
        self._highest = self._lowest = np.nan

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._raised:
            self._raised.add(kind)
            warnings.warn(message, AccuracyWarning, stacklevel=5)

    def review(self, point: Point, energy: float, dt: float, is_disturbed: bool) -> None:
        """For the start, with no ``dt``, and then each step. The user may have disturbed the data or the densities."""
        if self.system.is_gradient_flow:
            self._review_energy(point, energy, is_disturbed or not dt)
        self._steps, self._unseen_time = self._steps + bool(dt), self._unseen_time + dt
        if not dt:
            self._review_mobility(point)
        if self._steps & (self._steps - 1) == 0 or self._steps % _INTERVAL == 0:
            self._review_ellipticity(point)
            self._review_smearing(point)

    def _review_energy(self, point: Point, energy: float, is_start: bool) -> None:
        if is_start:
            self._highest = self._lowest = energy
        # SecondOrder's stiff modes ring a little, which is no instability.
        rise, self._lowest = energy - self._lowest, min(self._lowest, energy)
        is_notable = rise > 1e-2 * (self._highest - self._lowest) and "energy" not in self._raised
        if is_notable and rise > 1e-9 * diagnostics.energy_scale(self.system, np.asarray(point.densities)):
            self._warn(
                "energy",
                "The free energy of this closed model has risen, so the steps are too long. "
                "Shorten dt, give run a tolerance, or use EnergyStable().",
            )

    def _review_mobility(self, point: Point) -> None:
        system = self.system
        attracted = {index for term in system.kernels for index in term.targets}
        attracted |= {own.index for own in system.species if own.model.potential is not None or own.model.fields}
        for species in (system.species[index] for index in sorted(attracted)):
            is_mobile = species.is_degenerate or species.inner_link(point, None, []).conductance.any()
            if not anywhere(system.graph.comm, is_mobile) and system.graph.global_size > 1:
                self._warn(
                    "mobility",
                    "The diffusivity multiplies the whole flux, so with diffusivity=0 a potential or a kernel moves "
                    "nothing. For motion without diffusion, use internal_energy=lambda r: 0, or drift=.",
                )

    def _review_smearing(self, point: Point) -> None:
        if self._unseen_time and "smearing" not in self._raised:
            self._smeared += self._unseen_time * diagnostics.smearing_rates(self.system, point)
            if (self._smeared > _SMEARED).any():
                self._warn(
                    "smearing",
                    "Numerical diffusion rules this run: drift dominates on the scale of a cell, and upwinding has "
                    "smeared the density far more than its own diffusion. Use face_value='reconstructed', or refine.",
                )
        self._unseen_time = 0.0

    def _review_ellipticity(self, point: Point) -> None:
        system, count = self.system, len(self.system.species)
        if not any(own.potential and own.potential.formula.holds_state for own in system.species):
            return
        layout, densities = Layout(system.graph.comm, [system.graph.size] * count), np.asarray(point.densities)
        varied = Point(point.places, layout.unknowns(densities.ravel()), {}, point.fields)
        matrices = np.zeros((system.graph.size, count, count))
        for i, (species, density) in enumerate(zip(system.species, densities)):
            matrices[:, i, i] = 1 if species.energy is None else density * species.energy.derivatives(density)[2]
            slopes = as_dual(own.cells).derivatives if (own := species.own_potential(varied)) else {}
            for j, columns in enumerate(layout.columns):
                matrices[:, i, j] += density * slopes[columns][:, 0] if columns in slopes else 0
        sizes = np.abs(matrices).sum(axis=2)
        doubtful = (2 * np.diagonal(matrices, axis1=1, axis2=2) < sizes).any(axis=1)
        least = np.linalg.eigvals(matrices[doubtful]).real.min(axis=1, initial=0.0)
        if anywhere(system.graph.comm, (least < -1e-6 * sizes[doubtful].max(axis=1, initial=0.0)).any()):
            self._warn(
                "ellipticity",
                "At some densities the potential or joint_energy makes diffusion run backwards, so the mesh decides "
                "the pattern. Give the attraction a range, with a kernel.",
            )
