"""The flux of nonlinear diffusion, for a convex internal energy H with pressure p = ρH′ − H.

The flux is a non-negative mobility times the drop in H′ + Φ, so the free energy falls. The mobility
is Δp/ΔH′, which makes pure diffusion exactly Δp and lets a front enter vacuum. It leans upwind as
the Péclet number grows, and is at most twice the upwind density, so that an empty cell loses nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..errors import DomainError, InputError
from ..expressions.program import Program, filled
from ..expressions.symbolic import symbol, traced
from ..support.arrays import Array
from ..support.duals import Dual, Values, chain, partials, value_of, where
from ..support.parallel import largest
from .flux import Link
from .symbols import Symbols

# H is evaluated no lower than this, since ρ log ρ and its slope are not defined in vacuum.
VACUUM = 1e-150


class _End(NamedTuple):
    density: Values
    pressure: Values
    slope: Values  # H′
    curvature: Values  # H″


class InternalEnergy:
    def __init__(self, function: Callable[[Expr], Expr], symbols: Symbols) -> None:
        self._comm, self._density = symbols.graph.comm, symbol()
        density = ufl.variable(self._density)
        derivatives = [symbols.with_clock(traced(lambda: function(density), "internal_energy"))]
        for _ in range(3):
            derivatives.append(ufl.diff(derivatives[-1], density))
        self._program = Program(ufl.as_vector(derivatives))
        if not all(source.is_parameter or source.node is self._density for source in self._program.inputs):
            raise InputError(
                "internal_energy may hold only its argument, numbers and Constants. "
                "An energy of several species is a Mixture's joint_energy."
            )

    def derivatives(self, density: Array) -> list[Array]:
        """H and its first three derivatives."""
        floored = np.maximum(density, VACUUM)
        inputs = [source.parameter_value() if source.is_parameter else floored for source in self._program.inputs]
        return [filled(values, density.shape) for values in self._program.run(inputs)]

    def require_convex(self, density: Array) -> None:
        energy, slope, curvature, _ = self.derivatives(density)
        fault = largest(self._comm, 2 if not np.isfinite([energy, slope]).all() else (curvature < 0).any())
        if fault == 2:
            raise DomainError("internal_energy is NaN or infinite at some density.")
        if fault:
            raise DomainError("internal_energy must be convex, or diffusion runs backwards.")

    def is_immobile(self, density: Array) -> Array:
        """Where nothing diffuses: in a vacuum that a front has yet to enter, or with a linear H."""
        return np.maximum(density, VACUUM) * self.derivatives(density)[2] < 1e-30

    def _end(self, density: Values) -> _End:
        value = value_of(density)
        energy, slope, curvature, third = self.derivatives(value)
        return _End(
            density,
            chain(value * slope - energy, (value * curvature, density)),
            chain(slope, (curvature, density)),
            chain(curvature, (third, density)),
        )

    def _flux(self, conductance: Values, bias: Values, tails: Values, heads: Values) -> Values:
        return _Pair(self._end(tails), self._end(heads)).flux(conductance, bias)

    def flux(self, link: Link, tails: Values, heads: Values) -> Values:
        operands = *link, tails, heads
        conductance, bias, *ends = map(value_of, operands)
        with np.errstate(all="ignore"):
            flux = value_of(self._flux(conductance, bias, *np.maximum(ends, 0)))
            if not any(isinstance(operand, Dual) for operand in operands):
                return flux
            # The slopes are taken just above vacuum, where they may be zero or infinite.
            floor = max(1e-14 * largest(self._comm, ends, 0.0), 1e-100)
            slopes, gross = partials(self._flux, conductance, bias, *np.maximum(ends, floor))
        result = chain(flux, *zip(slopes, operands))
        assert isinstance(result, Dual)
        return Dual(flux, np.maximum(result.gross, gross), result.slopes)

    def rates(self, link: Link, tails: Array, heads: Array) -> tuple[Array, Array]:
        """Non-negative rates that give the flux at these densities."""
        ends, flux = np.maximum([tails, heads], 0), self.flux(link, tails, heads)
        with np.errstate(all="ignore"):
            exchange = np.nan_to_num(link.conductance * _Pair(*map(self._end, ends)).exchange(), posinf=0.0)
        return tuple((exchange + np.maximum([flux, -flux], 0)) / np.maximum(ends, 1e-300))


class _Pair:
    """The two ends of many links."""

    def __init__(self, tail: _End, head: _End) -> None:
        self._tail, self._head = tail, head
        self._low, high = np.minimum(tail.density, head.density), np.maximum(tail.density, head.density)
        self._rise = head.slope - tail.slope
        self._is_close = (value_of(high) - value_of(self._low) <= 1e-4 * value_of(high)) | (value_of(self._rise) == 0)
        quotient = np.minimum(np.maximum((head.pressure - tail.pressure) / self._rise, self._low), high)
        self._mean = where(self._is_close, (tail.density + head.density) / 2, quotient)

    def flux(self, conductance: Values, bias: Values) -> Values:
        tail, head, mean = self._tail, self._head, self._mean
        force = conductance * self._rise + bias
        # Only the part of the force that is left over from drift is upwinded.
        drift = np.minimum(np.maximum(force, np.minimum(bias, 0.0)), np.maximum(bias, 0.0))
        upwind = where(value_of(force) < 0, tail.density, head.density)
        # One over the Péclet number of the less diffusive end, which keeps the flux monotone at a front.
        diffusivity = np.minimum(*(np.maximum(end.density, VACUUM) * end.curvature for end in (tail, head)))
        spread = conductance * diffusivity / np.abs(bias)
        spread = where(value_of(spread) < 1e20, spread, 1e20)
        lean = 1 / (1 + 2 * spread + 4 * spread * spread)
        mobility = np.minimum(mean + lean * (upwind - mean), 2 * upwind)
        return -(mean * (force - drift) + mobility * drift)

    def exchange(self) -> Values:
        """The part of diffusion that goes both ways, for a conductance of one."""
        tail, head = self._tail, self._head
        secant = where(
            self._is_close, (tail.curvature + head.curvature) / 2, self._rise / (head.density - tail.density)
        )
        return self._low * self._mean * secant
