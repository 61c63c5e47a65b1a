"""Cell averages by quadrature, with cells cut along the jumps of discontinuous data."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..geometry.cells import Cells, measures
from ..support import Comm, internals
from ..support.arrays import Array, chunks, dots
from ..support.duals import partials
from .bound import BoundProgram, Sampler
from .cutting import Simplices
from .program import filled
from .refinement import Refiner, canonical_order, is_rough, is_steep, mean_size, roughness

_LEAST_REFINED_DEGREE = 5  # Lower rules have too few points to tell rough data from smooth.
_BASIS = -1  # the position of a basis function, as if it were a further input


class Evaluation:
    """A program in some cells, with its ``Function``s as they are now.

    ``given`` has its further cell data, by position. With ``by``, the output is the derivative by one input, or by
    its value at one ``node`` of each cell.
    """

    def __init__(
        self,
        program: BoundProgram,
        cells: Cells,
        given: Mapping[int, Array] | None = None,
        by: int | None = None,
        node: int | None = None,
    ) -> None:
        self._program, self._cells, self._given, self._by = program, cells, given or {}, by
        self.nodal, self.spaces = program.nodal_values(), {i: field.space for i, field in program.fields.items()}
        if by is not None and node is not None:
            self.nodal[_BASIS], self.spaces[_BASIS] = np.zeros(self.nodal[by].shape), self.spaces[by]
            self.nodal[_BASIS][:, node] = 1

    def at(self, cells: Array, points: Array, wanted: list[int] | None, normals: Array | None = None) -> list[Array]:
        """Values at points that are indexed by entry of ``cells`` and then by point."""

        def field_values(position: int) -> Array:
            hosts = np.repeat(cells, points.shape[1])
            reference = self._cells[hosts].reference_points(points.reshape(-1, points.shape[-1]))
            basis = internals.tabulate(self.spaces[position], reference)
            return dots(basis, self.nodal[position][hosts]).reshape(points.shape[:2])

        return self.run(cells, points, field_values, wanted, normals)

    def run(
        self, cells: Array, points: Array, field_values: Sampler, wanted: list[int] | None, normals: Array | None = None
    ) -> list[Array]:
        program, shape = self._program, points.shape[:2]
        given = {i: np.broadcast_to(values[cells, None], shape) for i, values in self._given.items()}
        inputs = program.inputs_at(points, lambda i: given[i] if i in given else field_values(i), normals)
        results = program.run(inputs, wanted) if wanted or self._by is None else [np.zeros(())]
        if (by := self._by) is not None and (output := program.outputs[0]) in (wanted or [output]):
            (slope,), _ = partials(lambda varied: program.run([*inputs[:by], varied, *inputs[by + 1 :]])[0], inputs[by])
            results[wanted.index(output) if wanted else 0] = slope * (
                field_values(_BASIS) if _BASIS in self.nodal else 1
            )
        return [filled(result, shape) for result in results]


class Averager:
    """Averages of one scalar program over the given owned cells. ``is_special`` marks those cut or refined."""

    def __init__(
        self, comm: Comm, program: BoundProgram, cells: Cells, degree: int, refinements: int | None = None
    ) -> None:
        self.comm, self.program, self._cells = comm, program, cells
        self._degree, self._refinements = degree, refinements
        self._rule = cells.shape.quadrature(0 if program.is_cellwise_constant else degree)
        # Refinement that followed the state would make a residual jump.
        self._may_refine = degree >= _LEAST_REFINED_DEGREE and not program.given and not program.is_cellwise_constant
        self.is_special = np.zeros(len(cells), bool)

    def __call__(
        self, given: Mapping[int, Array] | None = None, by: int | None = None, node: int | None = None
    ) -> Array:
        cells, evaluation = self._cells, Evaluation(self.program, self._cells, given, by, node)
        with np.errstate(invalid="ignore", over="ignore"):
            averages, distances, sizes, steep = self._by_quadrature(evaluation)
            if self.program.is_cellwise_constant:
                return averages
            dimension = cells.shape.dimension
            refiner = Refiner(self.comm, self.program, evaluation.at, dimension, self._degree, self._refinements)
            is_near = refiner.near_jumps(np.arange(len(cells)), cells.vertices)
            is_open = (steep > 0) | (is_rough(self.comm, distances, sizes) & ~is_near)
            is_open |= self._may_refine and self.program.has_macro_elements
            self.is_special = is_near | is_open
            averages[self.is_special] = refiner.means(self._simplices, is_near, is_open, mean_size(self.comm, sizes))
        return averages

    def by_nodes(self, given: Mapping[int, Array], by: int) -> list[Array]:
        """The derivatives by a ``Function``'s value at each node of the cells."""
        return [self(given, by, node) for node in range(self.program.fields[by].space.finat_element.space_dimension())]

    def _simplices(self, chosen: Array) -> Simplices:
        split = self._cells.shape.subdivision
        vertices = split.nodes(self._cells.vertices[chosen])[:, split.simplices]
        return Simplices(np.repeat(chosen, len(split.simplices)), vertices.reshape(-1, *vertices.shape[2:]))

    @cached_property
    def _rules(self) -> list[tuple[Array, Array]]:
        """Groups of cells, each with the reference points that put the rule in its canonical position."""
        points, shape = self._rule[0], self._cells.shape
        count = shape.factors[0] + 1
        if count == 2 or len(points) == 1:
            return [(np.arange(len(self._cells)), points)]
        places = np.argsort(canonical_order(self._cells.vertices[:, :: len(shape.vertices) // count]), axis=1)
        barycentric = np.column_stack([1 - points[:, : count - 1].sum(axis=1), points[:, : count - 1]])
        _, first, kinds = np.unique(places @ count ** np.arange(count), return_index=True, return_inverse=True)
        return [
            (np.flatnonzero(kinds == kind), np.hstack([barycentric[:, places[cell, 1:]], points[:, count - 1 :]]))
            for kind, cell in enumerate(first)
        ]

    def _by_quadrature(self, evaluation: Evaluation) -> Array:
        """For each cell: the Gauss average Σ w_q f(x_q) / Σ w_q, its roughness, the mean of |f|, and if it is steep."""
        program, weights, results = self.program, self._rule[1], np.zeros((4, len(self._cells)))
        steps = [step for step, _ in program.steep_steps()] if self._may_refine else []
        for group, points in self._rules:
            bases = {i: internals.tabulate(space, points).T for i, space in evaluation.spaces.items()}
            for chunk in chunks(len(group), 16 * len(points)):
                chosen = group[chunk]
                cells = self._cells[chosen]
                fields = {i: evaluation.nodal[i][chosen] @ basis for i, basis in bases.items()}
                wanted = [*program.outputs, *steps] if steps else None
                values, *arguments = evaluation.run(chosen, cells.positions(points), fields.__getitem__, wanted)
                masses = weights if cells.shape.is_simplex else weights * measures(cells.frames(points))
                results[0, chosen] = dots(values, masses / masses.sum(axis=-1, keepdims=True))
                if self._may_refine:
                    results[1:3, chosen] = roughness(cells.shape, self._degree, values), np.abs(values).mean(axis=1)
                    results[3, chosen] = is_steep(program, arguments)
        return results
