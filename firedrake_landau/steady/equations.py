"""The equations of a step in pseudo-time, whose only purpose is to approach a steady state."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..discrete import Density, Equations, State, System, potentials_of, sum_of
from ..discrete.balance import Balance
from ..solvers.linearisation import Residual
from ..support import Array, everywhere, value_of
from ..terms.transport import Transport

DEPTH = 1e-30  # Densities this far below their largest still have their own relative accuracy.
NEGLIGIBLE_SOURCE = 1e-6  # A source that sums to less than this fraction of its magnitude is meant to sum to zero.


def gibbs_densities(system: System, state: State) -> list[Density]:
    """Those whose steady state is c exp(-Φ) in each part: linear diffusion everywhere, and no other term."""
    plain = (flux for flux in system.terms_of(Transport) if not (flux.velocity or flux.energy))
    plain = (flux for flux in plain if not (flux.density.terms or flux.density.is_constrained))
    return [f.density for f in plain if everywhere(system.comm, (f.coefficients(state, []).conductance > 0).all())]


@dataclass(eq=False)
class SteadyEquations(Equations):
    """The ``gibbs`` densities follow dρ/dt = ``gibbs_rate`` (c exp(-Φ) − ρ) instead, and so cross any barrier."""

    negligible_source: float = NEGLIGIBLE_SOURCE
    gibbs: Sequence[Density] = ()
    gibbs_rate: float = 1.0
    _shapes: dict[Density, Array] = field(default_factory=dict)

    def balance(self, density: Density, state: State) -> Balance:
        balance, parts = super().balance(density, state), density.graph.parts
        if density not in self.gibbs:
            return balance
        potential = np.zeros(density.size) + sum_of((factor, p.cells) for factor, p in potentials_of(density, state))
        shape = density.storage * np.exp(parts.spread(parts.minima(value_of(potential))) - potential)
        self._shapes[density] = value_of(shape)
        masses, sizes = parts.sums(np.array([density.storage * value_of(state[density]), value_of(shape)]))
        change = self.gibbs_rate * (parts.spread(masses / sizes) * shape - density.storage * state[density])
        return balance._replace(change=change)

    def shares(self, weights: Array, rows: Array) -> Array | None:
        """The derivative of c is left out above. It lies along the shape, which the mass's constraint takes out."""
        for density, weight in zip(self.system.densities, weights):
            if weight and density in self.gibbs:
                shares = rows.copy()
                shares[self.subsystem.unknowns.blocks[density]] *= self._shapes[density]
                return shares
        return None

    def residual(self, unknown: Array) -> Residual:
        is_deep = [
            isinstance(u, Density) and not (u.flux.is_degenerate or u.is_number) for u in self.subsystem.unknowns
        ]
        return super().residual(unknown)._replace(depths=np.where(is_deep, DEPTH, 1.0))
