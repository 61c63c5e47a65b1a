"""The equations of a step in pseudo-time, whose only purpose is to approach a steady state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..discrete import Density, Equations, State, System, Unknown, potentials_of, sum_of
from ..discrete.balance import Balance
from ..solvers.linearisation import Residual
from ..support import Array, everywhere, value_of
from ..terms.transport import Transport

DEPTH = 1e-30  # Densities this far below their largest still have their own relative accuracy.
NEGLIGIBLE_SOURCE = 1e-6  # A source that sums to less than this fraction of its magnitude is meant to sum to zero.


def is_deep(unknown: Unknown) -> bool:
    """Whether it is a density without fronts, whose values count down to ``DEPTH``."""
    return isinstance(unknown, Density) and not (unknown.flux.is_degenerate or unknown.is_number)


def gibbs_densities(system: System, state: State) -> list[Density]:
    """Those whose steady state is c exp(-Φ) in each part: linear diffusion everywhere, and no other term."""
    plain = (flux for flux in system.terms_of(Transport) if not (flux.velocity or flux.energy))
    plain = (flux for flux in plain if not (flux.density.terms or flux.density.is_constrained))
    plain = (flux for flux in plain if not flux.density.has_gradient_energy)
    return [f.density for f in plain if everywhere(system.comm, (f.coefficients(state, []).conductance > 0).all())]


@dataclass(eq=False)
class SteadyEquations(Equations):
    """The ``gibbs`` densities follow dρ/dt = ``gibbs_rate`` (c exp(-Φ) − ρ) instead, and so cross any barrier."""

    negligible_source: float = NEGLIGIBLE_SOURCE
    gibbs: Sequence[Density] = ()
    gibbs_rate: float = 1.0
    is_exact: ClassVar[bool] = True

    def structure(self) -> tuple[object, ...]:
        return *super().structure(), list(self.gibbs), self.gibbs and self.gibbs_rate

    def balance(self, density: Density, state: State) -> Balance:
        balance, parts = super().balance(density, state), density.graph.parts
        if density not in self.gibbs:
            return balance
        potential = np.zeros(density.size) + sum_of((factor, p.cells) for factor, p in potentials_of(density, state))
        shape = density.storage * np.exp(parts.spread(parts.minima(value_of(potential))) - potential)
        masses, sizes = (parts.sums(value_of(each)) for each in (density.storage * state[density], shape))
        change = self.gibbs_rate * (parts.spread(masses / sizes) * shape - density.storage * state[density])
        # The derivative of c is left out. It lies along the shape, which the mass's constraint takes out.
        return balance._replace(change=change, shape=value_of(shape))

    def residual(self, unknown: Array, is_near: bool = False) -> Residual:
        depths = np.array([DEPTH if is_deep(block) else 1.0 for block in self.subsystem.unknowns])
        return super().residual(unknown)._replace(depths=depths)
