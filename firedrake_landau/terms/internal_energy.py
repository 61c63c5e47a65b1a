"""The flux of nonlinear diffusion, for a convex internal energy H with pressure p = ρH′ − H.

    F = −m (c (H′(ρ_L) − H′(ρ_K)) + w),

for the edge's conductance c and drift w. The mobility m is non-negative, so the free energy falls. It
is Δp/ΔH′, which makes pure diffusion exactly Δp and lets a front enter vacuum. It leans upwind as
the Péclet number grows, and is from half to twice the upwind density, so that an empty cell loses nothing.
"""

from collections.abc import Callable

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..discrete import Density, Symbols
from ..discrete.variations import VACUUM
from ..errors import DomainError, InputError
from ..expressions.program import Program, broadcast
from ..expressions.symbolic import symbol, traced
from ..support import TINY, Array, anywhere, largest, one_call
from ..support.duals import Dual, Values, as_dual, chain, value_of, with_finite_derivatives
from ..support.native import library_beside
from .flux import EdgeCoefficients, Ends

_IMMOBILE = 1e-30  # A diffusivity ρH″ below this moves nothing.
# Derivatives are taken no lower than this fraction of the largest density, since in vacuum they are zero or infinite.
_NEAR_VACUUM, _LEAST_DENSITY = 1e-14, 1e-100


class InternalEnergy:
    def __init__(self, function: Callable[[Expr], Expr], species: Density, symbols: Symbols) -> None:
        self._comm, self._species, self._density = symbols.mesh.comm, species, symbol()
        self._library = library_beside(__file__, self._comm)
        density = ufl.variable(self._density)
        derivatives = [symbols.with_clock(traced(lambda: function(density), "internal_energy"))]
        for _ in range(3):
            derivatives.append(ufl.diff(derivatives[-1], density))
        self._program = Program(ufl.as_vector(derivatives))
        if not all(source.is_parameter or source.node is self._density for source in self._program.inputs):
            raise InputError(
                "internal_energy may hold only its argument, numbers and Constants. "
                "Any other energy is an excess_energy."
            )

    def derivatives(self, density: Array) -> list[Array]:
        """H and its first three derivatives."""
        floored = np.maximum(density, VACUUM)
        inputs = [source.parameter_value() if source.is_parameter else floored for source in self._program.inputs]
        return [broadcast(values, density.shape) for values in self._program.run(inputs)]

    def energy(self, density: Array) -> Array:
        return self.derivatives(density)[0]

    def chemical_potential(self, density: Array) -> Array:
        return self.derivatives(density)[1]

    def require_convex(self, density: Array) -> None:
        self._require_convex(*self.derivatives(density)[:3])

    @one_call
    def _require_convex(self, energy: Array, first: Array, second: Array) -> None:
        if anywhere(self._comm, not np.isfinite(energy + first).all()):
            raise DomainError("internal_energy is NaN or infinite at some density.")
        if anywhere(self._comm, np.count_nonzero(second < 0)):
            raise DomainError("internal_energy must be convex, or diffusion runs backwards.")

    def diffusivity(self, density: Values) -> Values:
        """ρH″, for a positive density."""
        _, _, second, third = self.derivatives(values := value_of(density))
        with np.errstate(all="ignore"):
            return with_finite_derivatives(chain(np.nan_to_num(values * second), (second + values * third, density)))

    def is_immobile(self, density: Array) -> Array:
        """Where nothing diffuses: in a vacuum that a front has yet to enter, or with a linear H."""
        return np.maximum(density, VACUUM) * self.derivatives(density)[2] < _IMMOBILE

    def _table(self, values: Array) -> Array:
        """A row for each density, as the C code wants it."""
        (energy, first, second, third), density = self.derivatives(values), np.maximum(values, 0)
        with np.errstate(all="ignore"):
            columns = [density, density * first - energy, np.maximum(values, VACUUM) * second]
        if self._species.has_gradient_energy:  # Without H it would be upwinded, though that energy damps short waves.
            columns[2] = np.where(second == 0, np.inf, columns[2])
        return np.concatenate([*columns, first, second, third]).reshape(6, -1).T.copy()

    def _along(self, name: str, count: int, edges: EdgeCoefficients, ends: Ends) -> list[Array]:
        sides = [value_of(side) for side in ([ends.near] if ends.far is ends.near else ends[:2])]
        if name == "derivatives":
            floor = np.maximum(_NEAR_VACUUM * largest(self._comm, np.concatenate(sides), 0.0), _LEAST_DENSITY)
            sides = [np.maximum(side, floor) for side in sides]
        tables = list(map(self._table, sides))
        return self._library.entrywise(
            name, count, *map(value_of, edges), tables[0], tables[-1], ends.tails, ends.heads
        )

    def flux(self, edges: EdgeCoefficients, ends: Ends) -> Values:
        flux, _, magnitude = self._along("fluxes", 3, edges, ends)
        if not any(isinstance(operand, Dual) for operand in (*edges, ends.near, ends.far)):
            return flux
        result = as_dual(chain(flux, *zip(self._along("derivatives", 4, edges, ends), (*edges, *ends.values()))))
        return Dual(flux, result.magnitude + magnitude, result.derivatives)

    def rates(self, edges: EdgeCoefficients, ends: Ends | None) -> tuple[Array, Array]:
        """Non-negative rates that give the flux at these densities."""
        assert ends is not None
        flux, exchange, _ = self._along("fluxes", 3, edges, ends)
        one_way = np.nan_to_num(exchange, posinf=0.0) + np.maximum([flux, -flux], 0)
        return tuple(one_way / np.maximum(ends.values(), TINY))
