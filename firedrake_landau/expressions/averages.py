"""Cell averages by quadrature, with cells cut along the jumps of discontinuous data."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import firedrake
import numpy as np
from pyadjoint import annotate_tape

from ..errors import InputError, MeshError
from ..geometry.cells import Cells, cells_of, measures, volumes_of
from ..geometry.shapes import shape_with
from ..support import internals
from ..support.arrays import Array, chunks, dots, sum_into
from ..support.duals import partials
from ..support.parallel import require, total
from .bound import BoundProgram
from .cutting import Simplices, cut_at_switches, may_be_cut
from .program import filled
from .symbolic import as_expression

DEFAULT_REFINEMENTS = {1: 16, 2: 3, 3: 1}


def _canonical_order(vertices: Array) -> Array:
    """An order for each simplex's vertices. Firedrake's own depends on the partition, and would show in results."""
    return np.argsort(vertices @ np.array([0.8191, 0.5257, 0.2293])[: vertices.shape[-1]], axis=1)


class Averager:
    """Averages of one scalar program over the given owned cells."""

    def __init__(self, program: BoundProgram, cells: Cells, degree: int, refinements: int | None = None) -> None:
        self._program, self._cells, self._degree = program, cells, degree
        dimension = cells.shape.dimension
        self._refinements = DEFAULT_REFINEMENTS[dimension] if refinements is None else refinements
        self._rule = cells.shape.quadrature(0 if program.is_cellwise_constant else degree)
        self._nodal: dict[int, Array] = {}

    def __call__(self, given: Mapping[int, Array] | None = None, by: int | None = None) -> Array:
        """With the program's given cell data, by position. ``by`` asks for the derivative by one of them."""
        self._nodal, self._given, self._by = self._program.nodal_values(), given or {}, by
        with np.errstate(invalid="ignore", over="ignore"):
            averages = self._by_quadrature()
            if self._program.has_jumps and not self._program.is_cellwise_constant:
                self._correct_cut_cells(averages)
        return averages

    @cached_property
    def _rules(self) -> list[tuple[Array, Array]]:
        """Groups of cells, each with the reference points that put the rule in its canonical position."""
        points, shape = self._rule[0], self._cells.shape
        count = shape.factors[0] + 1
        if count == 2 or len(points) == 1:
            return [(np.arange(len(self._cells)), points)]
        places = np.argsort(_canonical_order(self._cells.vertices[:, :: len(shape.vertices) // count]), axis=1)
        barycentric = np.column_stack([1 - points[:, : count - 1].sum(axis=1), points[:, : count - 1]])
        _, first, kinds = np.unique(places @ count ** np.arange(count), return_index=True, return_inverse=True)
        return [
            (np.flatnonzero(kinds == kind), np.hstack([barycentric[:, places[cell, 1:]], points[:, count - 1 :]]))
            for kind, cell in enumerate(first)
        ]

    def _by_quadrature(self) -> Array:
        weights, averages = self._rule[1], np.empty(len(self._cells))
        for group, points in self._rules:
            bases = {i: internals.tabulate(field.space, points).T for i, field in self._program.fields.items()}
            for chunk in chunks(len(group), 16 * len(points)):
                chosen = group[chunk]
                cells = self._cells[chosen]
                fields = {i: self._nodal[i][chosen] @ basis for i, basis in bases.items()}
                values = self._run(chosen, cells.positions(points), fields.__getitem__, None)[0]
                masses = weights if cells.shape.is_simplex else weights * measures(cells.frames(points))
                shares = masses / masses.sum(axis=-1, keepdims=True)
                averages[chosen] = dots(filled(values, (len(cells), len(points))), shares)
        return averages

    def _at(self, cells: Array, points: Array, wanted: list[int] | None = None) -> list[Array]:
        """Values at points that are indexed by entry of ``cells`` and then by point."""

        def field_values(position: int) -> Array:
            hosts = np.repeat(cells, points.shape[1])
            reference = self._cells[hosts].reference_points(points.reshape(-1, points.shape[-1]))
            basis = internals.tabulate(self._program.fields[position].space, reference)
            return dots(basis, self._nodal[position][hosts]).reshape(points.shape[:2])

        return [filled(value, points.shape[:2]) for value in self._run(cells, points, field_values, wanted)]

    def _run(
        self, cells: Array, points: Array, field_values: Callable[[int], Array], wanted: list[int] | None
    ) -> list[Array]:
        given = {i: np.broadcast_to(values[cells, None], points.shape[:2]) for i, values in self._given.items()}
        inputs = self._program.inputs_at(points, lambda i: given[i] if i in given else field_values(i))
        if wanted or (by := self._by) is None:
            return self._program.run(inputs, wanted)
        return partials(lambda varied: self._program.run([*inputs[:by], varied, *inputs[by + 1 :]])[0], given[by])[0]

    def _switches(self, cells: Array, points: Array) -> Array:
        switches = self._program.switches()
        steps = sorted({step for switch in switches for step in switch})
        values = dict(zip(steps, self._at(cells, points, steps)))
        return np.stack([values[first] - (values[rest[0]] if rest else 0) for first, *rest in switches])

    def _correct_cut_cells(self, averages: Array) -> None:
        cells, split = self._cells, self._cells.shape.subdivision
        dimension, numbers = cells.shape.dimension, np.arange(len(cells))
        near = np.zeros(len(cells), bool)
        for chunk in chunks(len(cells), 64):
            near[chunk] = may_be_cut(numbers[chunk], cells.vertices[chunk], self._switches)
        near = numbers[near]
        simplex = shape_with((dimension,))
        points, weights = simplex.quadrature(min(self._degree, 5))
        growth = 2 ** (self._refinements * (dimension - 1)) * len(split.simplices) * len(points)
        for chunk in chunks(len(near), 8 * growth):
            chosen = near[chunk]
            vertices = split.nodes(cells.vertices[chosen])[:, split.simplices]
            vertices = vertices.reshape(-1, *vertices.shape[2:])
            vertices = np.take_along_axis(vertices, _canonical_order(vertices)[:, :, None], axis=1)
            whole = Simplices(np.repeat(chosen, len(split.simplices)), vertices)
            hosts, vertices = cut_at_switches(
                whole, self._switches, len(self._program.switches()), self._refinements * dimension
            )
            sizes = measures(vertices[:, 1:] - vertices[:, :1])
            means = self._at(hosts, Cells(simplex, vertices).positions(points))[0] @ (weights / weights.sum())
            rows = np.searchsorted(chosen, hosts)
            averages[chosen] = sum_into(rows, sizes * means, len(chosen)) / sum_into(rows, sizes, len(chosen))


def cell_average(
    expression: Any, mesh: internals.Mesh, *, degree: int = 7, refinements: int | None = None, mass: float | None = None
) -> firedrake.Function:
    """A new DG0 ``Function`` with the average of a scalar expression over each cell.

    The quadrature is exact to ``degree``. Cells that a ``conditional`` passes through are halved
    ``refinements`` times near the jump and then cut along it: straight jumps come out exactly,
    and each refinement divides the error of a curved one by four. If ``mass`` is given, the
    result is normalised to have that integral.
    """
    if not isinstance(mesh, internals.Mesh):
        raise MeshError(f"cell_average needs a Firedrake mesh, not {type(mesh).__name__}.")
    if degree < 0 or (refinements or 0) < 0 or (mass is not None and not 0 < mass < math.inf):
        raise InputError("degree and refinements must not be negative, and mass must be positive and finite.")
    expression = as_expression(expression, "The expression")
    program = BoundProgram(expression, mesh, "The expression")
    space = firedrake.FunctionSpace(mesh, "DG", 0)
    result = firedrake.Function(space, name="rho")
    cells = cells_of(mesh)[: len(result.dat.data_ro)]
    if annotate_tape() and any(isinstance(source.node, firedrake.Function) for source in program.inputs):
        # Only Firedrake's own operations are recorded for the adjoint.
        result.project(expression, form_compiler_parameters={"quadrature_degree": degree})
        return result if mass is None else result.assign(result * (mass / firedrake.assemble(result * firedrake.dx)))
    averages = Averager(program, cells, degree, refinements)()
    require(mesh.comm, np.isfinite(averages).all(), "The expression's cell averages are not all finite.")
    if mass is not None:
        found = total(mesh.comm, float(np.sum(averages * volumes_of(mesh, cells))))
        require(mesh.comm, found > 0, f"Data whose integral is {found:g} cannot be normalised to a mass.")
        averages *= mass / found
    result.dat.data[:] = averages
    return result
