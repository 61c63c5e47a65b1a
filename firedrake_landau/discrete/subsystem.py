"""The unknowns that are solved for together, with what their solves keep from one to the next."""

from collections.abc import Sequence

import numpy as np

from ..solvers import Group, SolverOptions
from ..solvers.newton import Newton, newton_options
from ..support import Array
from ..support.recording import Recorder
from .conservation import Ledger
from .state import State
from .system import System
from .term import AlgebraicTerm
from .unknowns import Density, Unknown, Unknowns

_MAX_ITERATIONS = 60  # A front gets more, since it advances into vacuum by one cell in each.


class Subsystem:
    def __init__(
        self, system: System, options: SolverOptions, has_densities: bool, algebraic: Sequence[AlgebraicTerm]
    ) -> None:
        self.system, self.options, graph = system, options, system.graph
        self.has_densities, self.algebraic = has_densities, {term.unknown: term for term in algebraic}
        # Each density is followed by its face values, with which it is preconditioned.
        ordered = [unknown for density in system.densities for unknown in (density, density.faces)]
        wanted = [*system.densities] * has_densities + list(self.algebraic)
        self.unknowns = Unknowns[Unknown](system.comm, [u for u in dict.fromkeys([*ordered, *wanted]) if u in wanted])
        self.layout, self.ledger, self.picard_solves = self.unknowns.layout, Ledger(system), 0
        self.recorder, densities = Recorder(), system.densities
        self.storage, self.labels = (
            self.embedded(densities.storage),
            self.unknowns.join({d: d.parts.labels for d in densities}),
        )
        self.has_fronts = has_densities and any(density.flux.is_degenerate for density in system.densities)
        most = _MAX_ITERATIONS + self.has_fronts * 2 * int(graph.global_size ** (1 / graph.dimension))
        self.newton = Newton(graph, self.layout, options, newton_options(options), most)

    def embedded(self, densities: Array) -> Array:
        """The vector with these densities, and all else zero."""
        return self.unknowns.join(dict(self.system.densities.split(densities).items()))

    def by_density(self, numbers: Array) -> Array:
        """The vector with a number for each density, and all else zero."""
        given: dict[Unknown, float] = dict(zip(self.system.densities, numbers))
        return self.layout.spread(np.array([given.get(unknown, 0.0) for unknown in self.unknowns]))

    def densities_in(self, vector: Array) -> Array:
        return np.concatenate([vector[self.unknowns.blocks[density]] for density in self.system.densities])

    def state(self, vector: Array, rest: State) -> State:
        """From the unknowns' vector, and a state that has all else."""
        densities = self.densities_in(vector) if self.has_densities else rest.densities
        return self.system.state(densities, rest.values | self.unknowns.split(vector))

    def groups(self) -> list[Group]:
        groups: list[Group] = []
        for unknown, block in self.unknowns.blocks.items():
            if isinstance(unknown, Density):
                is_usual = unknown.mesh is self.system.mesh
                graph, stiff = (
                    None if is_usual else unknown.graph,
                    unknown.graph if unknown.has_gradient_energy else None,
                )
                groups.append(Group(block, self.options, has_cells=is_usual, graph=graph, fourth_order_on=stiff))
            elif group := self.algebraic[unknown].group(block):
                groups.append(group)
            elif self.has_densities or self.algebraic[unknown].is_visible:
                groups[-1] = groups[-1]._replace(unknowns=slice(groups[-1].unknowns.start, block.stop))
            else:
                groups.append(Group(block, self.options))
        return groups
