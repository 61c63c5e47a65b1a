"""The flux of nonlinear diffusion, for a convex internal energy H with pressure p = ρH′ − H.

The flux is a non-negative mobility times the drop in H′ + Φ, so the free energy falls. The mobility
is Δp/ΔH′, which makes pure diffusion exactly Δp and lets a front enter vacuum. It leans upwind as
the Péclet number grows, and is at most twice the upwind density, so that an empty cell loses nothing.
"""

from collections.abc import Callable

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..errors import DomainError, InputError
from ..expressions.program import Program, filled
from ..expressions.symbolic import symbol, traced
from ..support.arrays import Array
from ..support.duals import Dual, Values, as_dual, chain, value_of, with_finite_derivatives
from ..support.native import library_beside
from ..support.parallel import largest
from .flux import Link
from .symbols import Symbols

# H is evaluated no lower than this, since ρ log ρ and its slope are not defined in vacuum.
VACUUM = 1e-150


class InternalEnergy:
    def __init__(self, function: Callable[[Expr], Expr], symbols: Symbols) -> None:
        self._comm, self._density = symbols.graph.comm, symbol()
        self._library = library_beside(__file__, self._comm)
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

    def diffusivity(self, density: Values) -> Values:
        """ρH″, for a positive density."""
        _, _, curvature, third = self.derivatives(values := value_of(density))
        with np.errstate(all="ignore"):
            return with_finite_derivatives(chain(np.nan_to_num(values * curvature), (curvature + values * third, density)))

    def is_immobile(self, density: Array) -> Array:
        """Where nothing diffuses: in a vacuum that a front has yet to enter, or with a linear H."""
        return np.maximum(density, VACUUM) * self.derivatives(density)[2] < 1e-30

    def _ends(self, density: Array) -> Array:
        """As the C code wants them."""
        energy, slope, curvature, third = self.derivatives(density)
        with np.errstate(all="ignore"):
            columns = [density, density * slope - energy, np.maximum(density, VACUUM) * curvature]
        return np.stack([*columns, slope, curvature, third], axis=-1)

    def _across(self, link: Link, ends: Array) -> Array:
        """Rows with the flux, its part that goes both ways, its gross, and its slopes."""
        conductance, bias = (np.ascontiguousarray(value_of(part)) for part in link)
        results = np.empty((len(bias), 7))
        self._library("fluxes", len(bias), conductance, bias, *self._ends(ends), results)
        return results.T

    def flux(self, link: Link, tails: Values, heads: Values) -> Values:
        operands, ends = (*link, tails, heads), np.maximum([value_of(tails), value_of(heads)], 0)
        flux, _, gross, *slopes = self._across(link, ends)
        if not any(isinstance(operand, Dual) for operand in operands):
            return flux
        # The slopes are taken just above vacuum, where they may be zero or infinite.
        if ends.min(initial=np.inf) < (floor := max(1e-14 * largest(self._comm, ends, 0.0), 1e-100)):
            slopes = list(self._across(link, np.maximum(ends, floor))[3:])
        result = as_dual(with_finite_derivatives(chain(flux, *zip(slopes, operands))))
        return Dual(flux, result.magnitude + gross, result.derivatives)

    def rates(self, link: Link, tails: Array, heads: Array) -> tuple[Array, Array]:
        """Non-negative rates that give the flux at these densities."""
        ends = np.maximum([tails, heads], 0)
        flux, exchange, *_ = self._across(link, ends)
        one_way = np.nan_to_num(exchange, posinf=0.0) + np.maximum([flux, -flux], 0)
        return tuple(one_way / np.maximum(ends, 1e-300))
