"""What a coefficient can hold besides plain data: densities, fields, convolutions and gradients."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import firedrake
import numpy as np
from ufl.core.expr import Expr

from ..expressions import terminals_of
from ..expressions.program import Input
from ..geometry import Graph
from ..interaction.convolution import Convolution
from ..solvers.layout import Layout
from ..support import internals
from ..support.arrays import dots, sum_into
from ..support.duals import Values, value_of
from ..support.parallel import Numbering
from ..support.sparse import Gather, entries_of
from .places import Place, Places
from .point import Point


class Variable(ABC):
    holds_state = True
    terminals: Sequence[Expr] = ()  # the Constants and Functions that it follows
    field: int | None = None
    species: int | None = None

    def at(self, point: Point, place: Place) -> Values:
        compute = {Place.CELLS: self.at_cells, Place.FACES: self.at_faces}.get(place)
        return point.derived((self, place), lambda: compute(point) if compute else self.at_surface(point, place))

    @abstractmethod
    def at_cells(self, point: Point) -> Values: ...

    def at_faces(self, point: Point) -> Values:
        return point.places.on_faces(self.at(point, Place.CELLS))

    def at_surface(self, point: Point, place: Place) -> Values:
        values = self.at(point, Place.CELLS)
        return point.places.behind(values) + point.places.rise_to_feet(values)


class CellFormula(Protocol):
    holds_state: bool
    terminals: list[Expr]

    def at(self, point: Point, place: Place) -> Values: ...


class Density(Variable):
    """Coefficients never see a negative density, which a scheme without its limiter may have."""

    species: int

    def __init__(self, species: int) -> None:
        self.species = species

    def at_cells(self, point: Point) -> Values:
        return np.maximum(point.densities[self.species], 0.0)

    def at_surface(self, point: Point, place: Place) -> Values:
        return np.maximum(point.surfaces[self.species], 0.0)


class Switching(Variable):
    """A variable within a condition. If the point says so, it is taken at another one."""

    def __init__(self, variable: Variable) -> None:
        self._variable, self.terminals, self.field, self.species = (
            variable,
            variable.terminals,
            variable.field,
            variable.species,
        )

    def at(self, point: Point, place: Place) -> Values:
        return value_of(self._variable.at(point.cautious_from or point, place))

    def at_cells(self, point: Point) -> Values:
        return self.at(point, Place.CELLS)


class CellData(Variable):
    """A DG0 function of the user's, whose gradient is wanted."""

    holds_state = False

    def __init__(self, formula: CellFormula) -> None:
        self._formula, self.terminals = formula, formula.terminals

    def at_cells(self, point: Point) -> Values:
        return self._formula.at(point, Place.CELLS)


class Convolved(Variable):
    """Without the kernel's strength, which stays in the expression."""

    def __init__(self, convolution: Convolution, operand: CellFormula, graph: Graph) -> None:
        self._convolution, self._operand, self.holds_state = convolution, operand, operand.holds_state
        self.terminals = operand.terminals + terminals_of(convolution.expressions[1])
        self._layout = Layout(graph.comm, [graph.size])

    def at_cells(self, point: Point) -> Values:
        operand = self._operand.at(point, Place.CELLS)
        return point.convolved(self._convolution.operator(), operand, self._layout, self._layout)


class Nodal(Variable):
    """A field's own degrees of freedom, for the forms that Firedrake assembles."""

    field: int

    def __init__(self, field: int) -> None:
        self.field = field

    def at_cells(self, point: Point) -> Values:
        return point.fields[self.field]


class FieldValue(Variable):
    """A field, or its derivative along some axes, at points."""

    field: int

    def __init__(self, field: int, function: firedrake.Function, axes: tuple[int, ...]) -> None:
        self.field, self._function, self._axes = field, function, axes
        self._gathers: dict[Place, Gather] = {}

    def at_cells(self, point: Point) -> Values:
        return self.at_surface(point, Place.CELLS)

    def at_surface(self, point: Point, place: Place) -> Values:
        if place not in self._gathers:
            self._gathers[place] = self._gather(point.places, place)
        return self._gathers[place](point.fields[self.field])

    @cached_property
    def _polynomials(self) -> tuple[firedrake.FunctionSpace, firedrake.Matrix]:
        """A discontinuous space that can be tabulated anywhere, and the interpolation into it."""
        source = self._function.function_space().collapse()
        mesh, trial = source.mesh(), firedrake.TrialFunction(source)
        space = firedrake.FunctionSpace(
            mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", Input(self._function, ()).degree
        )
        return space, internals.assemble(firedrake.interpolate(trial.dx(*self._axes) if self._axes else trial, space))

    def _gather(self, places: Places, place: Place) -> Gather:
        (space, matrix), graph = self._polynomials, places.graph
        ((cells, points),) = places.sites(place).anchors
        basis = internals.tabulate(space, graph.cells[cells].reference_points(points))
        rows, nodes, values = entries_of(matrix.petscmat, internals.cell_nodes(space)[cells].ravel())
        numbering = Numbering(graph.comm, len(self._function.dat.data_ro))
        keys, merged = np.unique(rows // basis.shape[1] * numbering.total + nodes, return_inverse=True)
        weights = sum_into(merged, values * basis.ravel()[rows], len(keys))
        return Gather(numbering, len(cells), keys // numbering.total, keys % numbering.total, weights)


class Slope(Variable):
    """One component of a gradient: a field's own if its ``parts`` are given, and otherwise by least squares.

    Along an edge it is the difference quotient, so that a drift along a gradient acts just as the potential does.
    """

    def __init__(self, base: Variable, axis: int, parts: Sequence[Variable] = ()) -> None:
        self.base, self.axis, self._parts = base, axis, parts
        self.holds_state, self.terminals, self.field = base.holds_state, base.terminals, base.field

    def _component(self, point: Point, axis: int) -> Values:
        if self._parts:
            return self._parts[axis].at(point, Place.CELLS)
        return point.derived((self.base, axis), lambda: point.places.gradient[axis](self.base.at(point, Place.CELLS)))

    def at_cells(self, point: Point) -> Values:
        return self._component(point, self.axis)

    def at_faces(self, point: Point) -> Values:
        graph = point.places.graph
        offsets = graph.edges.offsets
        shares = offsets[:, self.axis] / dots(offsets, offsets)
        result = shares * graph.differences(self.base.at(point, Place.CELLS))
        for axis in range(offsets.shape[1] if graph.dimension > 1 else 0):
            across = (axis == self.axis) - shares * offsets[:, axis]
            result = result + across * point.places.on_faces(self._component(point, axis))
        return result

    def at_surface(self, point: Point, place: Place) -> Values:
        if self._parts:
            return self._parts[self.axis].at(point, place)
        return point.places.behind(self.at(point, Place.CELLS))
