"""Coefficients as functions of a point."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import TypeVar

import numpy as np
from ufl.classes import ConstantValue, MultiIndex
from ufl.core.expr import Expr

from ..errors import DomainError, InputError
from ..expressions import Live, Watch, is_parameter, terminals_of
from ..expressions.averages import Averager
from ..expressions.bound import BoundProgram
from ..expressions.live import checked
from ..expressions.program import broadcast
from ..expressions.symbolic import separated
from ..geometry import Graph
from ..geometry.revolution import shell
from ..support import internals
from ..support.arrays import Array
from ..support.duals import Dual, Values, chain, value_of, with_finite_derivatives
from ..support.parallel import Comm
from .places import Place, Places
from .point import Point
from .variables import Variable

Result = TypeVar("Result")
AVERAGING_DEGREE = 5


class Formula:
    """An expression in which private functions stand for ``variables``."""

    def __init__(
        self, expression: Expr, variables: Mapping[Expr, Variable], mesh: internals.Mesh, name: str, on_boundary: bool
    ) -> None:
        self.expression, self.mesh, self.name, self.is_on_boundary = expression, mesh, name, on_boundary
        found = terminals_of(expression)
        self.variables = {node: variables[node] for node in found if node in variables}
        self._data = [node for node in found if node not in variables]
        self.terminals = self._data + [node for variable in self.variables.values() for node in variable.terminals]
        self.holds_state = any(variable.holds_state for variable in self.variables.values())
        self._inputs: dict[Place, Live[list[Array | float | None]]] = {}

    @cached_property
    def program(self) -> BoundProgram:
        return BoundProgram(self.expression, self.mesh, self.name, self.is_on_boundary, self.variables)

    def part(self, expression: Expr) -> "Formula":
        return Formula(expression, self.variables, self.mesh, self.name, self.is_on_boundary)

    def separated(self) -> list[tuple["Formula", "Formula"]]:
        """Terms that add up to it: each a factor of parameters and variables, and a shape in space."""

        def varies(node: Expr) -> bool:
            return not (is_parameter(node) or isinstance(node, ConstantValue | MultiIndex) or node in self.variables)

        terms = separated(self.expression, varies, self.variables.__contains__)
        return [(self.part(factor), self.part(shape)) for factor, shape in terms]

    def data(self, places: Places, place: Place) -> list[Array | float | None]:
        """The program's inputs, with None for the variables."""
        program, sites = self.program, places.sites(place)
        if not self.holds_state:
            return sites.inputs(program)
        if place not in self._inputs:
            self._inputs[place] = Live(Watch(self.mesh.comm, *self._data), lambda: sites.inputs(program))
        return self._inputs[place]()

    def given(self, point: Point, place: Place) -> dict[int, Values]:
        """The variables' values, by their positions among the program's inputs."""
        return {position: self.variables[node].at(point, place) for position, node in self.program.given.items()}

    def run(self, data: Iterable[Array | float | None], given: Mapping[int, Values | float], size: int) -> list[Values]:
        inputs = [given.get(position, value) for position, value in enumerate(data)]
        return [with_finite_derivatives(broadcast(result, (size,))) for result in self.program.run(inputs)]

    def components(self, point: Point, place: Place) -> list[Values]:
        return self.run(self.data(point.places, place), self.given(point, place), len(point.places.sites(place).points))

    def at(self, point: Point, place: Place) -> Values:
        return self.components(point, place)[0]

    def checked(self, values: Values, non_negative: bool = False) -> Values:
        return checked(self.mesh.comm, values, self.name, non_negative, DomainError if self.holds_state else InputError)


def cached(comm: Comm, formulas: Iterable[Formula], compute: Callable[..., Result]) -> Callable[..., Result]:
    """A function of a point. Unless the formulas hold state, its result is kept until their data changes."""
    formulas = list(formulas)
    if any(formula.holds_state for formula in formulas):
        return compute
    return Live(Watch(comm, *(node for formula in formulas for node in formula.terminals)), compute)


def cell_integrals(formula: Formula, graph: Graph, non_negative: bool = False) -> Callable[[Point], Values]:
    """The integral over each cell, in which the variables are constant.

    Sources, decay and reactions all use this one rule, so that terms which match do cancel. A factor that
    is constant in each cell, such as a function of time or of the densities, changes without new quadrature.
    """

    terms = [(factor, _integrals_of(shape, graph)) for factor, shape in formula.separated()]

    def compute(point: Point) -> Values:
        with np.errstate(invalid="ignore", over="ignore"):
            parts = [factor.at(point, Place.CELLS) * integrals(point) for factor, integrals in terms]
            return formula.checked(sum(parts[1:], parts[0]), non_negative)

    return cached(graph.comm, [formula], compute)


def _integrals_of(shape: Formula, graph: Graph) -> Callable[[Point], Values]:
    volumes = graph.volumes
    if graph.symmetry and not shape.program.is_cellwise_constant:
        shape, volumes = (
            shape.part(shell(shape.mesh, graph.symmetry) * shape.expression),
            graph.cells.volumes_and_centroids()[0],
        )
    averager = Averager(graph.comm, shape.program, graph.cells, AVERAGING_DEGREE)

    def integrate(point: Point) -> Values:
        given = shape.given(point, Place.CELLS)
        values = {position: value_of(value) for position, value in given.items()}
        slopes = [(averager(values, by), value) for by, value in given.items() if isinstance(value, Dual)]
        return volumes * with_finite_derivatives(chain(averager(values), *slopes))

    return cached(graph.comm, [shape], integrate)
