"""Cell averages by quadrature, with cells cut along the jumps of discontinuous data."""

import math
from collections.abc import Mapping
from functools import cached_property

import firedrake
import numpy as np
from pyadjoint import annotate_tape

from ..errors import InputError, MeshError
from ..geometry.cells import Cells, cells_of, measures, volumes_of
from ..geometry.revolution import require_meridian, require_symmetry, shell, solid_volumes
from ..support import Comm, internals, require, total
from ..support.arguments import as_count
from ..support.arrays import Array, chunks, dots
from ..support.duals import partials
from .bound import BoundProgram, Sampler
from .cutting import Simplices
from .program import filled
from .refinement import Refiner, canonical_order, is_rough, is_steep, mean_size, roughness
from .symbolic import Coefficient, as_expression

_LEAST_REFINED_DEGREE = 5  # Lower rules have too few points to tell rough data from smooth.


class Evaluation:
    """A program in some cells, with its ``Function``s as they are now.

    ``given`` has its further cell data, by position. With ``by``, the output is the derivative by one of those.
    """

    def __init__(
        self, program: BoundProgram, cells: Cells, given: Mapping[int, Array] | None = None, by: int | None = None
    ) -> None:
        self._program, self._cells, self._given, self._by = program, cells, given or {}, by
        self.nodal = program.nodal_values()

    def at(self, cells: Array, points: Array, wanted: list[int] | None, normals: Array | None = None) -> list[Array]:
        """Values at points that are indexed by entry of ``cells`` and then by point."""

        def field_values(position: int) -> Array:
            hosts = np.repeat(cells, points.shape[1])
            reference = self._cells[hosts].reference_points(points.reshape(-1, points.shape[-1]))
            basis = internals.tabulate(self._program.fields[position].space, reference)
            return dots(basis, self.nodal[position][hosts]).reshape(points.shape[:2])

        return self.run(cells, points, field_values, wanted, normals)

    def run(
        self, cells: Array, points: Array, field_values: Sampler, wanted: list[int] | None, normals: Array | None = None
    ) -> list[Array]:
        program, shape = self._program, points.shape[:2]
        given = {i: np.broadcast_to(values[cells, None], shape) for i, values in self._given.items()}
        inputs = program.inputs_at(points, lambda i: given[i] if i in given else field_values(i), normals)
        if wanted or (by := self._by) is None:
            results = program.run(inputs, wanted)
        else:
            results = partials(lambda varied: program.run([*inputs[:by], varied, *inputs[by + 1 :]])[0], given[by])[0]
        return [filled(result, shape) for result in results]


class Averager:
    """Averages of one scalar program over the given owned cells. ``is_special`` marks those cut or refined."""

    def __init__(
        self, comm: Comm, program: BoundProgram, cells: Cells, degree: int, refinements: int | None = None
    ) -> None:
        self._comm, self._program, self._cells = comm, program, cells
        self._degree, self._refinements = degree, refinements
        self._rule = cells.shape.quadrature(0 if program.is_cellwise_constant else degree)
        # Refinement that followed the state would make a residual jump.
        self._may_refine = degree >= _LEAST_REFINED_DEGREE and not program.given and not program.is_cellwise_constant
        self.is_special = np.zeros(len(cells), bool)

    def __call__(self, given: Mapping[int, Array] | None = None, by: int | None = None) -> Array:
        cells, evaluation = self._cells, Evaluation(self._program, self._cells, given, by)
        with np.errstate(invalid="ignore", over="ignore"):
            averages, distances, sizes, steep = self._by_quadrature(evaluation)
            if self._program.is_cellwise_constant:
                return averages
            dimension = cells.shape.dimension
            refiner = Refiner(self._comm, self._program, evaluation.at, dimension, self._degree, self._refinements)
            is_near = refiner.near_jumps(np.arange(len(cells)), cells.vertices)
            is_open = (steep > 0) | (is_rough(self._comm, distances, sizes) & ~is_near)
            is_open |= self._may_refine and self._program.has_macro_elements
            self.is_special = is_near | is_open
            averages[self.is_special] = refiner.means(self._simplices, is_near, is_open, mean_size(self._comm, sizes))
        return averages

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
        program, weights, results = self._program, self._rule[1], np.zeros((4, len(self._cells)))
        steps = [step for step, _ in program.steep_steps()] if self._may_refine else []
        for group, points in self._rules:
            bases = {i: internals.tabulate(field.space, points).T for i, field in program.fields.items()}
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


def cell_average(
    expression: Coefficient,
    mesh: internals.Mesh,
    *,
    degree: int | None = 7,
    refinements: int | None = None,
    mass: float | None = None,
    symmetry: str | None = None,
) -> firedrake.Function:
    """The average ρ_K = ∫_K f dx / |K| of a scalar expression f over each cell K, by Gauss quadrature.

    Cells with features too narrow for the rule are halved until those are resolved, or else there is a warning.

    Parameters
    ----------
    expression
        The number or UFL expression f.
    mesh
        The mesh on which it is defined.
    degree
        The polynomial degree to which the quadrature is exact.
    refinements
        How often cells that a ``conditional`` passes through are halved near the jump, before they are cut along it.
        Straight jumps come out exactly, and each refinement divides the error of a curved one by four.
    mass
        If given, the result is normalised to have this integral.
    symmetry
        As for a ``Model``. The averages and the mass then refer to the solid.

    Returns
    -------
    firedrake.Function
        A new function in DG0.

    Examples
    --------
    >>> x = SpatialCoordinate(mesh)
    >>> rho = cell_average(conditional(dot(x, x) < 0.25, 1, 0), mesh, mass=1.0)
    """
    if not isinstance(mesh, internals.Mesh):
        raise MeshError(f"cell_average needs a Firedrake mesh, not {type(mesh).__name__}.")
    degree, refinements = as_count(degree, "degree", 7), refinements and as_count(refinements, "refinements")
    if degree < 0 or (refinements or 0) < 0 or (mass is not None and not 0 < mass < math.inf):
        raise InputError("degree and refinements must not be negative, and mass must be positive and finite.")
    expression = as_expression(expression, "The expression")
    require_symmetry(symmetry)
    program = BoundProgram(expression, mesh, "The expression")
    result = firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0), name="rho")
    cells = cells_of(mesh)[: len(result.dat.data_ro)]
    if symmetry:
        require_meridian(mesh, cells, symmetry)
        program = BoundProgram(shell(mesh, symmetry) * expression, mesh, "The expression")
    elif annotate_tape() and any(isinstance(source.node, firedrake.Function) for source in program.inputs):
        # Only Firedrake's own operations are recorded for the adjoint.
        result.project(expression, form_compiler_parameters={"quadrature_degree": degree})
        return result if mass is None else result.assign(result * (mass / firedrake.assemble(result * firedrake.dx)))
    averages = Averager(mesh.comm, program, cells, degree, refinements)()
    require(mesh.comm, np.isfinite(averages).all(), "The expression's cell averages are not all finite.")
    if symmetry:
        averages *= volumes_of(mesh, cells) / solid_volumes(cells, symmetry)
    if mass is not None:
        volumes = solid_volumes(cells, symmetry) if symmetry else volumes_of(mesh, cells)
        found = total(mesh.comm, float(np.sum(averages * volumes)))
        require(mesh.comm, found > 0, f"Data whose integral is {found:g} cannot be normalised to a mass.")
        averages *= mass / found
    result.dat.data[:] = averages
    return result
