"""The flux of nonlinear diffusion, for a convex internal energy H with pressure p = ρH′ − H.

The flux is a non-negative mobility times the drop in H′ + Φ, so the free energy falls. The mobility
is Δp/ΔH′, which makes pure diffusion exactly Δp and lets a front enter vacuum. It leans upwind as
the Péclet number grows, and is at most twice the upwind density, so that an empty cell loses nothing.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from ..errors import InputError
from ..expressions.program import Program, filled
from ..expressions.symbolic import symbol, traced
from ..support.arrays import Array
from ..support.parallel import Comm, largest, require

# H is evaluated no lower than this, since ρ log ρ and its slope are not defined in vacuum.
VACUUM = 1e-150
_SIGNS = np.array([[-1.0], [1.0]])


class InternalEnergy:
    def __init__(self, function: Callable[[Any], Any], comm: Comm) -> None:
        self._comm, self._density = comm, symbol()
        density = ufl.variable(self._density)
        self.expression = traced(lambda: function(density), "internal_energy")
        derivatives = [self.expression]
        for _ in range(3):
            derivatives.append(ufl.diff(derivatives[-1], density))
        self._program = Program(ufl.as_vector(derivatives))
        if not all(source.is_parameter or source.node is self._density for source in self._program.inputs):
            raise InputError("internal_energy may hold only its argument, numbers and Constants.")

    def derivatives(self, density: Array) -> list[Array]:
        """H and its first three derivatives."""
        floored = np.maximum(density, VACUUM)
        inputs = [source.parameter_value() if source.is_parameter else floored for source in self._program.inputs]
        return [filled(values, density.shape) for values in self._program.run(inputs)]

    def require_convex(self, density: Array) -> None:
        energy, slope, curvature, _ = self.derivatives(density)
        require(self._comm, np.isfinite(energy + slope).all(), "internal_energy is NaN or infinite at some density.")
        require(self._comm, not (curvature < 0).any(), "internal_energy must be convex, or diffusion runs backwards.")

    def rates(self, ends: Array, conductance: Array, bias: Array) -> tuple[Array, Array]:
        """Non-negative rates that give the flux at these densities of tails and heads."""
        ends = np.maximum(ends, 0)
        with np.errstate(all="ignore"):
            link = _Links(self.derivatives(ends), ends, conductance, bias)
            flux, exchange = link.flux(), link.exchange()
        one_way = exchange + np.maximum([flux, -flux], 0)
        return tuple(one_way / np.maximum(ends, 1e-300))

    def slopes(self, ends: Array, conductance: Array, bias: Array) -> tuple[Array, Array]:
        """The flux's derivative by the tail's density and minus that by the head's, for Newton's method.

        They are kept to an M-matrix's signs, and taken just above vacuum, where they may be infinite.
        """
        ends = np.maximum(ends, max(1e-14 * largest(self._comm, ends, 0.0), 1e-100))
        with np.errstate(all="ignore"):
            slopes = _Links(self.derivatives(ends), ends, conductance, bias).slopes()
        return tuple(np.maximum(-_SIGNS * slopes, 0))


class _Links:
    """The flux on many links. Arrays with two rows are for the tail and the head."""

    def __init__(self, derivatives: list[Array], ends: Array, conductance: Array, bias: Array) -> None:
        energy, slope, self._curvature, self._third = derivatives
        self._ends, self._conductance, self._bias = ends, conductance, bias
        self._low, high = ends.min(axis=0), ends.max(axis=0)
        self._rise, pressure = slope[1] - slope[0], ends * slope - energy
        self._is_close = (high - self._low <= 1e-4 * high) | (self._rise == 0)
        quotient = np.clip((pressure[1] - pressure[0]) / self._rise, self._low, high)
        self._mean = np.where(self._is_close, (self._low + high) / 2, quotient)
        self._force = conductance * self._rise + bias
        # Only the part of the force that is left over from drift is upwinded.
        self._drift = np.clip(self._force, np.minimum(bias, 0), np.maximum(bias, 0))
        self._upwind = np.where(self._force < 0, ends[0], ends[1])
        # One over the Péclet number of the less diffusive end, which keeps the flux monotone at a front.
        self._diffusivity = np.maximum(ends, VACUUM) * self._curvature
        self._spread = np.fmin(conductance * self._diffusivity.min(axis=0) / np.abs(bias), 1e100)
        self._lean = 1 / (1 + 2 * self._spread + 4 * self._spread**2)
        self._mobility = np.minimum(self._mean + self._lean * (self._upwind - self._mean), 2 * self._upwind)

    def flux(self) -> Array:
        return -(self._mean * (self._force - self._drift) + self._mobility * self._drift)

    def exchange(self) -> Array:
        """The part of diffusion that goes both ways."""
        secant = np.where(self._is_close, self._curvature.mean(axis=0), self._rise / (self._ends[1] - self._ends[0]))
        return np.nan_to_num(self._conductance * self._low * self._mean * secant, posinf=0.0)

    def slopes(self) -> Array:
        ends, force, drift = self._ends, self._force, self._drift
        d_force = _SIGNS * self._conductance * self._curvature
        d_mean = np.where(self._is_close, 0.5, _SIGNS * self._curvature * (ends - self._mean) / self._rise)
        d_upwind = np.stack([force < 0, force >= 0])
        is_least = self._diffusivity[0] <= self._diffusivity[1]
        d_spread = np.stack([is_least, ~is_least]) * self._spread * (1 / ends + self._third / self._curvature)
        d_lean = np.nan_to_num(-(self._lean**2) * (2 + 8 * self._spread) * d_spread)
        d_mobility = d_mean + self._lean * (d_upwind - d_mean) + d_lean * (self._upwind - self._mean)
        d_mobility = np.where(self._mobility == 2 * self._upwind, 2 * d_upwind, d_mobility)
        mobility = np.where((drift == force) & (self._bias != 0), self._mobility, self._mean)
        return -(d_mean * (force - drift) + d_mobility * drift + mobility * d_force)
