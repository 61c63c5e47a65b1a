"""What a coefficient can depend on besides plain data: unknowns, their convolutions, and gradients of cell data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import firedrake
import numpy as np
from ufl.core.expr import Expr

from ..expressions.program import Input
from ..solvers import Layout
from ..support import Values, dots, internals, sum_into, value_of, where
from ..support.parallel import Numbering
from ..support.sparse import Gather, entries_of
from .operators import Operator
from .places import Place, Places
from .state import State
from .unknowns import Density, Unknown

if TYPE_CHECKING:
    from .formulas import Formula


class Variable(ABC):
    """By default it is cell data, which is interpolated to edges and extrapolated to boundary faces."""

    depends_on_unknowns = True
    is_cached = False  # whether it changes only with its ``terminals``, the Constants and Functions that it follows
    terminals: Sequence[Expr] = ()
    unknown: Unknown | None = None  # if it stands for one
    is_smooth = False  # whether it has derivatives of its own, and not only those of a least-squares fit
    is_uniform = False  # whether it is one number
    has_face_values = True  # False if it can only be extrapolated to boundary faces
    jumps_with: Density | None = None  # Its gradients stop where that density may jump.
    as_data: firedrake.Function | None = None  # a function with its values, if nothing differentiates by it

    def __init__(self, places: Places) -> None:
        self.places = places
        self._derivatives: dict[tuple[int, ...], Variable] = {}

    @property
    def unknowns(self) -> Sequence[Unknown]:
        """Those whose values it reads in every place."""
        return [self.unknown] if self.unknown else []

    @cached_property
    def layout(self) -> Layout:
        """For its values in the cells, as the outputs of a map."""
        return self.places.new_layout()

    @property
    def _fitting(self) -> Places:
        return self.jumps_with.within_regions(self.places) if self.jumps_with else self.places

    def at(self, state: State, place: Place) -> Values:
        return state.derived((self, place), lambda: self._at(state, place))

    @abstractmethod
    def in_cells(self, state: State) -> Values: ...

    def _at(self, state: State, place: Place) -> Values:
        if place is Place.CELLS:
            return self.in_cells(state)
        return self.on_edges(state) if place is Place.EDGES else self.on_faces(state, place)

    def on_edges(self, state: State) -> Values:
        return self.places.on_edges(self.at(state, Place.CELLS))

    def on_faces(self, state: State, place: Place) -> Values:
        values = self.at(state, Place.CELLS)
        return self.places.behind(values) + self._fitting.differences_to_feet(values)

    def derivative(self, axes: tuple[int, ...]) -> "Variable":
        """Along these axes. All formulas get the same object, and so share its evaluation."""
        if axes and axes not in self._derivatives:
            self._derivatives[axes] = self._new_derivative(axes)
        return self._derivatives[axes] if axes else self

    def _new_derivative(self, axes: tuple[int, ...]) -> "Variable":
        return Gradient(self, axes[0])

    def gradient(self, state: State, axis: int, place: Place) -> Values:
        """One component, in the cells or on the boundary faces."""
        values = state.derived((self, axis), lambda: self._fitting.gradient[axis](self.at(state, Place.CELLS)))
        return values if place is Place.CELLS else self.places.behind(values)


class DensityValue(Variable):
    """max(ρ, 0). Coefficients never see the negative density that a scheme without its limiter may have."""

    unknown: Density

    def __init__(self, density: Density, places: Places) -> None:
        super().__init__(places)
        self.unknown = self.jumps_with = density

    def in_cells(self, state: State) -> Values:
        return np.maximum(state[self.unknown], 0.0)

    def on_faces(self, state: State, place: Place) -> Values:
        faces = self.unknown.faces
        return np.maximum(state[faces] if faces.any_solved else self.places.behind(state[self.unknown]), 0.0)


class MeanOfSides(DensityValue):
    """A bare density in the data of faces. On interior ones it is the mean of the two sides."""

    def on_faces(self, state: State, place: Place) -> Values:
        return self.places.mean_of_sides(super().on_faces(state, place))


class OnSide(Variable):
    """f("-") or f("+") on faces, where + is the region of the higher id. An exterior face has only its own side."""

    is_uniform = True  # to UFL, which never differentiates it

    def __init__(self, operand: "Formula", side: str) -> None:
        super().__init__(operand.places)
        self._operand, self._sign, self.terminals = operand, 1 if side == "-" else -1, operand.terminals
        self.depends_on_unknowns, self.is_cached = operand.depends_on_unknowns, operand.is_cached

    @property
    def unknowns(self) -> Sequence[Unknown]:
        return self._operand.densities

    def in_cells(self, state: State) -> Values:
        return self.on_faces(state, Place.HOSTS)

    def on_faces(self, state: State, place: Place) -> Values:
        values, graph = self._operand.at(state, place), self.places.graph
        if graph.edges.joints is None:
            return values
        return where(np.equal(graph.boundary.orientations, self._sign), values, self.places.joints.opposite(values))


class Switch(Variable):
    """A variable within a condition. A coefficient that jumps may allow no solution, so Picard iteration freezes it."""

    def __init__(self, variable: Variable) -> None:
        super().__init__(variable.places)
        self._variable, self.terminals, self.unknown = variable, variable.terminals, variable.unknown

    def _at(self, state: State, place: Place) -> Values:
        return value_of(self._variable.at(state.frozen_at or state, place))

    def in_cells(self, state: State) -> Values:
        return self.at(state, Place.CELLS)


class CellData(Variable):
    """A DG0 function of the user's, whose gradient is wanted."""

    depends_on_unknowns, is_cached = False, True

    def __init__(self, formula: "Formula", places: Places) -> None:
        super().__init__(places)
        self._formula, self.terminals = formula, formula.terminals

    def in_cells(self, state: State) -> Values:
        return self._formula.at(state, Place.CELLS)


class Mapped(Variable):
    """A linear operator's result for a formula, such as W∗f."""

    def __init__(self, operator: Operator, operand: "Formula", places: Places) -> None:
        super().__init__(places)
        self.operator, self.operand, self.terminals = operator, operand, [*operand.terminals, *operator.terminals]
        self.depends_on_unknowns, self.is_cached = operand.depends_on_unknowns, operand.is_cached

    def in_cells(self, state: State) -> Values:
        return self.operator(state, self.operand.at(state, Place.CELLS), self.layout)


class FiniteElementValue(Variable):
    """An unknown in a continuous space, or its derivative along some axes."""

    unknown: Unknown
    is_smooth = True

    def __init__(self, unknown: Unknown, places: Places, axes: tuple[int, ...] = ()) -> None:
        super().__init__(places)
        self.unknown, self._axes = unknown, axes
        self._gathers: dict[Place, Gather] = {}

    def in_cells(self, state: State) -> Values:
        if self.unknown.in_cells and not self._axes:
            return state[self.unknown.in_cells]
        return self.on_faces(state, Place.CELLS)

    def on_faces(self, state: State, place: Place) -> Values:
        if place not in self._gathers:
            self._gathers[place] = self._gather(place)
        return self._gathers[place](state[self.unknown])

    def _new_derivative(self, axes: tuple[int, ...]) -> Variable:
        return Gradient(self, axes[0]) if len(axes) == 1 else FiniteElementValue(self.unknown, self.places, axes)

    def gradient(self, state: State, axis: int, place: Place) -> Values:
        return self._components[axis].at(state, place)

    @cached_property
    def _components(self) -> list[Variable]:
        axes = range(self.places.graph.centroids.shape[1])
        return [FiniteElementValue(self.unknown, self.places, (axis,)) for axis in axes]

    @cached_property
    def _polynomials(self) -> tuple[firedrake.FunctionSpace, firedrake.Matrix]:
        """A discontinuous space that can be tabulated anywhere, and the interpolation into it."""
        source = self.unknown.function.function_space().collapse()  # type: ignore[union-attr]
        space = broken_space(source.mesh(), Input(self.unknown.function, ()).degree)
        trial = firedrake.TrialFunction(source)
        return space, internals.assemble(firedrake.interpolate(trial.dx(*self._axes) if self._axes else trial, space))

    def _gather(self, place: Place) -> Gather:
        (space, matrix), numbering = self._polynomials, Numbering(self.places.graph.comm, self.unknown.size)
        (cells,), (basis,) = self.places.sites(place).basis(space)
        rows, nodes, values = entries_of(matrix.petscmat, internals.cell_nodes(space)[cells].ravel())
        keys, merged = np.unique(rows // basis.shape[1] * numbering.total + nodes, return_inverse=True)
        weights = sum_into(merged, values * basis.ravel()[rows], len(keys))
        return Gather(numbering, len(cells), keys // numbering.total, keys % numbering.total, weights)


class OwnValues(Variable):
    """An unknown's entries in the state, as they are."""

    unknown: Unknown

    def __init__(self, unknown: Unknown, places: Places) -> None:
        super().__init__(places)
        self.unknown = unknown

    def in_cells(self, state: State) -> Values:
        return state[self.unknown]


class NodalValues(OwnValues):
    """The degrees of freedom of a finite element unknown, for forms that Firedrake assembles."""


class Gradient(Variable):
    """One component of a variable's gradient.

    Along an edge it is the difference quotient, so that a velocity ∇f acts just as the potential −f does. With the unit
    vector e along the edge and the interpolated gradient g, it is (f_L − f_K) e / |x_L − x_K| + g − (g·e) e there.
    """

    def __init__(self, base: Variable, axis: int) -> None:
        super().__init__(base.places)
        self.base, self.axis, self.terminals = base, axis, base.terminals
        self.depends_on_unknowns, self.is_cached = base.depends_on_unknowns, base.is_cached
        self.unknown, self.has_face_values = base.unknown if base.is_smooth else None, base.is_smooth

    def in_cells(self, state: State) -> Values:
        return self.base.gradient(state, self.axis, Place.CELLS)

    def on_edges(self, state: State) -> Values:
        graph = self.places.graph
        offsets = graph.edges.offsets
        shares = offsets[:, self.axis] / dots(offsets, offsets)
        result = shares * graph.differences(self.base.at(state, Place.CELLS))
        for axis in range(offsets.shape[1] if graph.dimension > 1 else 0):
            across = (axis == self.axis) - shares * offsets[:, axis]
            result = result + across * self.places.on_edges(self.base.gradient(state, axis, Place.CELLS))
        if self.base.jumps_with and (uncut := self.base.jumps_with.faces.uncut_edges) is not None:
            return where(uncut > 0, result, super().on_edges(state))
        return result

    def on_faces(self, state: State, place: Place) -> Values:
        return self.base.gradient(state, self.axis, place)


def broken_space(mesh: internals.Mesh, degree: int) -> firedrake.FunctionSpace:
    return firedrake.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree)
