"""``cell_average``, with its derivatives."""

import math
from collections.abc import Sequence
from functools import cached_property

import firedrake
import numpy as np
from pyadjoint import AdjFloat, annotate_tape, stop_annotating
from ufl.core.expr import Expr

from ..errors import InputError, MeshError
from ..expressions.averages import Averager
from ..expressions.bound import BoundProgram
from ..expressions.symbolic import Coefficient, as_expression, terminals_of
from ..geometry.cells import cells_of, volumes_of
from ..geometry.revolution import require_meridian, require_symmetry, shell, solid_volumes
from ..solvers import Layout
from ..solvers.jacobian import Derivatives, sparse_entries
from ..support import Array, chain, internals, require, total
from ..support.arguments import as_count
from .block import Program, Shared, refusals_in
from .operations import Direction, Operation, Point


class _Averaging(Operation):
    """The averages a, or else ρ = mass a / ∫ a, for which δρ = (mass δa − ρ ∫ δa) / ∫ a."""

    inputs, reads_data = (), True

    def __init__(
        self,
        expression: Expr,
        mesh: internals.Mesh,
        size: int,
        degree: int,
        refinements: int | None,
        mass: float | None,
        symmetry: str | None,
    ) -> None:
        program, cells = BoundProgram(expression, mesh, "The expression"), cells_of(mesh)[:size]
        self._mesh, self._cells, self._mass, self._symmetry = mesh, cells, mass and float(mass), symmetry
        self._factors: Array | float = 1.0
        if symmetry:
            require_meridian(mesh, cells, symmetry)
            program = BoundProgram(shell(mesh, symmetry) * expression, mesh, "The expression")
            self._factors = volumes_of(mesh, cells) / self._volumes
        self._averager = Averager(mesh.comm, program, cells, degree, refinements)

    @cached_property
    def _volumes(self) -> Array:
        return solid_volumes(self._cells, self._symmetry) if self._symmetry else volumes_of(self._mesh, self._cells)

    def _sum(self, values: Array) -> float:
        return total(self._mesh.comm, float(values.sum()))

    def _averages(self) -> tuple[Array, float]:
        """With the factor that normalises them."""
        averages, comm = self._factors * self._averager(), self._mesh.comm
        require(comm, np.isfinite(averages).all(), "The expression's cell averages are not all finite.")
        if self._mass is None:
            return averages, 1.0
        found = self._sum(averages * self._volumes)
        require(comm, found > 0, f"Data whose integral is {found:g} cannot be normalised to a mass.")
        return averages, self._mass / found

    def value(self, *inputs: Array) -> Array:
        return np.multiply(*self._averages())

    def _derivatives(self, point: Point) -> Derivatives:
        """Of the averages, with their normalising factor held fixed."""
        derivatives = Derivatives(Layout(self._mesh.comm, [len(point.result)]))
        if terms := point.controls.of_averages(self._averager, {}):
            derivatives.assemble(sparse_entries([self._factors * self._averages()[1] * chain(point.result, *terms)]))
        return derivatives

    def tangent(self, point: Point, direction: Direction) -> Array:
        change = self._derivatives(point).times(point.controls.pushed(direction.controls))
        rescaling = point.result * self._sum(self._volumes * change) / self._mass if self._mass else 0
        return direction.forcing + change - rescaling

    def adjoint(self, point: Point, seed: Array, gradients: dict[object, Array]) -> tuple[Sequence[Array], Array]:
        plain = seed - self._volumes * self._sum(point.result * seed) / self._mass if self._mass else seed
        point.controls.pull(self._derivatives(point).pulled(plain), gradients)
        return [], seed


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
    result = firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0), name="rho")
    with stop_annotating():
        averaging = _Averaging(expression, mesh, len(result.dat.data_ro), degree, refinements, mass, symmetry)
        result.dat.data[:] = values = averaging.value()
    if annotate_tape() and any(
        isinstance(each, firedrake.Function | AdjFloat) for each in (*terminals_of(expression), mass)
    ):
        refusals = [*refusals_in(expression), (mass, "cell_average's mass=. Multiply the result instead")]
        program = Program(Shared(mesh), terminals_of(expression), refusals)
        program.close([(program.add(averaging, values), [result])])
    return result
