"""Membranes: across a pair of opposite faces of area A flows A P (u⁻ − u⁺/K), for the permeability P and partition K.

That is a contact of resistance 1 / (A P), with the solubilities 1 on the − side and K on the + side. Data that differs
between the two sides, and names neither, counts by its mean.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ..discrete import ZERO, Contact, Density, FaceData, Formula, State, Symbols, Term, cached
from ..discrete.faces import GREATEST_RESISTANCE
from ..errors import InputError
from ..model.conditions import Membrane
from ..solvers import laplace_solver
from ..support import Array, Values, anywhere, largest, require, value_of, where
from .sides import require_two_regions

_LEAST_PARTITION = 1e-100  # One that depends on a density may vanish with it.
_MAX_MISFIT = 1e-7  # If the best potential misses the jumps by more, that is no error of the solve but a loop's.


class MembraneTerm(Term):
    """All the membranes of one density."""

    faces: Array
    is_gradient_flow = True

    def __init__(self, membranes: Sequence[Membrane], density: Density, has_entropy: bool, symbols: Symbols) -> None:
        self._places, graph = symbols.places, density.graph
        self.densities, self.ids = [density], [membrane.ids for membrane in membranes]
        masks = [graph.boundary_faces(ids) & graph.boundary.is_inside for ids in self.ids]
        if not all(anywhere(graph.comm, mask.any()) for mask in masks):
            raise InputError("A Membrane's ids must mark interior facets. On the boundary, use Robin.")
        require(graph.comm, np.all(sum(masks) <= 1), "A facet has more than one Membrane.")
        self.faces = np.any(masks, axis=0)
        density.faces.mark(self.faces, has_law=True)
        # Between regions of one id, + lies along the normal's nearest axis.
        normals, orientations = graph.boundary.normals, graph.boundary.orientations
        along_axis = np.take_along_axis(normals, np.abs(normals).argmax(axis=1)[:, None], axis=1)[:, 0]
        density.faces.counts_crossing = self.faces & (np.where(orientations, orientations, along_axis) > 0)

        def data(name: str) -> list[tuple[FaceData, Array]]:
            given = [(getattr(membrane, name), mask) for membrane, mask in zip(membranes, masks)]
            formulas = [(symbols.formula(v, f"A Membrane's {name}", True), mask) for v, mask in given if v is not None]
            return [(FaceData(formula, mask, name == "permeability"), mask) for formula, mask in formulas]

        self._permeabilities, self._partitions = data("permeability"), data("partition")
        for _, mask in self._partitions:
            require_two_regions(graph, mask, "A Membrane with a partition")
        partitions: list[Formula] = [partition.formula for partition, _ in self._partitions]
        self.formulas = [permeability.formula for permeability, _ in self._permeabilities] + partitions
        # Only beside ρ log ρ is a partition the jump in a potential.
        self.has_free_energy = all(has_entropy and not formula.depends_on_unknowns for formula in partitions)
        self._potential = cached(partitions, self._new_potential) if partitions else None

    def _solubility(self, state: State) -> Values:
        solubility, graph = np.ones(len(self.faces)), self._places.graph
        for partition, mask in self._partitions:
            floor = _LEAST_PARTITION * partition.formula.depends_on_unknowns
            is_plus = mask & (graph.boundary.orientations < 0)
            solubility = where(is_plus, self._places.mean_of_sides(partition.values(state)) + floor, solubility)
        require(graph.comm, (value_of(solubility) > 0).all(), "A Membrane's partition must be positive.")
        return solubility

    def contacts(self, density: Density, state: State) -> Iterable[Contact]:
        resistance = ZERO
        for permeability, mask in self._permeabilities:
            conductance = self._places.mean_of_sides(density.graph.boundary.areas * permeability.values(state))
            resistance = where(mask, 1 / np.maximum(conductance, 1 / GREATEST_RESISTANCE), resistance)
        yield Contact(resistance, self._solubility(state))

    def energies(self, state: State) -> Iterable[tuple[Density, Array]]:
        if self._potential:
            yield self.densities[0], state[self.densities[0]] * self._potential(state)

    def _new_potential(self, state: State) -> Array:
        """ψ ≥ 0, which jumps by −log K and is otherwise constant. It is NaN if partitions drive a flux round a loop."""
        graph, joints, logarithm = self._places.graph, self._places.joints, np.log(self._solubility(state))
        jumps, weights = joints.at_tails(logarithm) - joints.at_heads(logarithm), np.ones(len(graph.edges.tails))
        if not anywhere(graph.comm, jumps.any()):
            return np.zeros(graph.size)
        values = laplace_solver(graph, weights).solve(graph.sum_at_cells(-jumps, jumps))[0]
        misfit, size = (largest(graph.comm, np.abs(part)) for part in (graph.differences(values) - jumps, jumps))
        is_potential = misfit < _MAX_MISFIT * size
        return values - graph.parts.spread(graph.parts.minima(values)) if is_potential else np.nan * values
