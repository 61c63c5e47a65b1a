"""The equations of a step in pseudo-time, whose only purpose is to approach a steady state."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..discrete.balance import Balance, Balances
from ..discrete.equations import Equations
from ..discrete.point import Point
from ..discrete.potential import Felt, sum_of
from ..discrete.system import System
from ..solvers.linearisation import Residual
from ..support.arrays import Array
from ..support.duals import value_of
from ..support.parallel import everywhere

# Densities this far below a species' largest still have their own relative accuracy.
DEPTH = 1e-30


def gibbs_species(system: System, point: Point) -> list[int]:
    """Those whose steady state is c exp(-Φ) in each part: linear diffusion everywhere, and nothing else."""
    reacting = {index for term in system.reactions for index in term.species}
    found = []
    for species in system.species:
        if (
            species.keeps_mass
            and species.index not in reacting
            and species.model.drift is None
            and not (species.energy or species.membranes)
        ):
            conductance = species.inner_link(point, None, []).conductance
            found += [species.index] * everywhere(system.graph.comm, (value_of(conductance) > 0).all())
    return found


@dataclass(eq=False)
class SteadyEquations(Equations):
    """The ``gibbs`` species relax straight towards c exp(-Φ) at ``gibbs_rate``, and so cross any barrier."""

    negligible_supply: float = 1e-6
    gibbs: Sequence[int] = ()
    gibbs_rate: float = 1.0
    _shapes: dict[int, Array] = field(default_factory=dict)

    def changes(self, point: Point, felt: Sequence[Felt], source: Balances) -> list[Balance]:
        balances, graph, parts = super().changes(point, felt, source), self.graph, self.graph.parts
        for index in self.gibbs:
            own, density = self.system.species[index].own_potential(point), point.densities[index]
            terms = [(weight, potential.cells) for weight, potential in [(1.0, own), *felt[index]] if potential]
            potential = np.zeros(graph.size) + sum_of(terms)
            shape = graph.volumes * np.exp(parts.spread(parts.minima(value_of(potential))) - potential)
            masses, sizes = parts.sums(np.array([graph.volumes * value_of(density), value_of(shape)]))
            change = self.gibbs_rate * (parts.spread(masses / sizes) * shape - graph.volumes * density)
            balances[index], self._shapes[index] = balances[index]._replace(change=change), value_of(shape)
        return balances

    def shares(self, weights: Array, rows: Array) -> Array | None:
        """The slope of c is left out above. It lies along the shape, which the constraint on the mass takes out."""
        for index in self.gibbs:
            if weights[index]:
                shares = rows.copy()
                shares[self.unknowns.layout.blocks[self.unknowns.densities[index]]] *= self._shapes[index]
                return shares
        return None

    def residual(self, unknown: Array) -> Residual:
        residual = super().residual(unknown)
        depths = np.ones(len(residual.sizes))
        for index, block in self.unknowns.densities.items():
            depths[block] = 1.0 if self.system.species[index].is_degenerate else DEPTH
        return residual._replace(depths=depths)
