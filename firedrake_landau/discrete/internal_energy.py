"""The flux of nonlinear diffusion, for a convex internal energy H with pressure p = ρH′ − H.

The flux is a non-negative mobility times the drop in H′ + Φ, so the free energy falls. The mobility
is Δp/ΔH′, which makes pure diffusion exactly Δp and lets a front enter vacuum. It leans upwind as
the Péclet number grows, and is at most twice the upwind density, so that an empty cell loses nothing.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from ..arrays import Array
from ..errors import InputError
from ..expressions.program import Program, filled, symbol, traced
from ..parallel import Comm, require

# H is evaluated no lower than this, since ρ log ρ and its slope are not defined in vacuum.
VACUUM = 1e-150


class InternalEnergy:
    def __init__(self, function: Callable[[Any], Any], comm: Comm) -> None:
        self._comm, self._density = comm, symbol()
        density = ufl.variable(self._density)
        self.expression = traced(lambda: function(density), "internal_energy")
        slope = ufl.diff(self.expression, density)
        self._program = Program(ufl.as_vector([self.expression, slope, ufl.diff(slope, density)]))
        if not all(source.is_parameter or source.node is self._density for source in self._program.inputs):
            raise InputError("internal_energy may hold only its argument, numbers and Constants.")

    def derivatives(self, density: Array) -> list[Array]:
        """H, H′ and H″."""
        floored = np.maximum(density, VACUUM)
        inputs = [
            source.parameter_value() if source.is_parameter else floored for source in self._program.inputs
        ]
        return [filled(values, density.shape) for values in self._program.run(inputs)]

    def require_convex(self, density: Array) -> None:
        energy, slope, curvature = self.derivatives(density)
        require(
            self._comm,
            np.isfinite(energy + slope).all(),
            "internal_energy is NaN or infinite at some density.",
        )
        require(
            self._comm,
            not (curvature < 0).any(),
            "internal_energy must be convex, or diffusion runs backwards.",
        )

    def _flux_and_diffusion(
        self, tail: Array, head: Array, conductance: Array, bias: Array
    ) -> tuple[Array, Array]:
        (energy_t, slope_t, curvature_t), (energy_h, slope_h, curvature_h) = map(
            self.derivatives, (tail, head)
        )
        low, high, rise = np.minimum(tail, head), np.maximum(tail, head), slope_h - slope_t
        with np.errstate(all="ignore"):
            is_close = (high - low <= 1e-4 * high) | (rise == 0)
            pressure_rise = head * slope_h - tail * slope_t - (energy_h - energy_t)
            mean = np.where(is_close, (low + high) / 2, np.clip(pressure_rise / rise, low, high))
            diffusion = (
                conductance * mean * np.where(is_close, (curvature_t + curvature_h) / 2, rise / (head - tail))
            )
            diffusion = np.nan_to_num(diffusion, posinf=0.0)
            spread = np.nan_to_num(np.minimum(diffusion / np.abs(bias), 1e100))  # one over the Péclet number
            force = conductance * rise + bias
            upwind = np.where(force < 0, tail, head)
            mobility = np.minimum(mean + (upwind - mean) / (1 + 2 * spread + 4 * spread**2), 2 * upwind)
            # Only the part of the force that is left over from drift is upwinded.
            drifting = np.clip(force, np.minimum(bias, 0), np.maximum(bias, 0))
            return -(mean * (force - drifting) + mobility * drifting), diffusion

    def rates(self, tail: Array, head: Array, conductance: Array, bias: Array) -> tuple[Array, Array]:
        """Non-negative rates that give the flux at these densities."""
        tail, head = np.maximum(tail, 0), np.maximum(head, 0)
        flux, diffusion = self._flux_and_diffusion(tail, head, conductance, bias)
        exchange = diffusion * np.minimum(tail, head)
        there, back = exchange + np.maximum(flux, 0), exchange + np.maximum(-flux, 0)
        return there / np.maximum(tail, 1e-300), back / np.maximum(head, 1e-300)

    def slopes(self, tail: Array, head: Array, conductance: Array, bias: Array) -> tuple[Array, Array]:
        """The flux's derivative by the tail's density, and minus that by the head's."""
        step = 1e-7 * np.maximum(np.maximum(tail, head), 1e-100)
        flux, more_tail, more_head = (
            self._flux_and_diffusion(*ends, conductance, bias)[0]
            for ends in ((tail, head), (tail + step, head), (tail, head + step))
        )
        return (more_tail - flux) / step, (flux - more_head) / step
