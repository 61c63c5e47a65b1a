"""Variables that live elsewhere: on a related mesh, or as one number, such as an integral or a total flux."""

import numpy as np

from ..errors import InputError
from ..geometry.submeshes import is_surface
from ..geometry.tags import Ids
from ..solvers import Group, SolverOptions
from ..support import Array, Values, everywhere, where
from .faces import face_fluxes
from .formulas import Formula
from .integrals import FaceData, cell_integrals
from .places import Place, Places
from .state import State
from .term import AlgebraicTerm
from .unknowns import Density, Unknown
from .variables import OwnValues, Variable


class Number(OwnValues):
    """An unknown that is one number, of either sign."""

    is_uniform = True


class _OfFormula(Variable):
    def __init__(self, formula: Formula, places: Places) -> None:
        super().__init__(places)
        self.formula, self.terminals = formula, formula.terminals
        self.depends_on_unknowns, self.is_cached = formula.depends_on_unknowns, formula.is_cached


class Integral(_OfFormula):
    """Over the cells of the formula's mesh, or over some of its faces."""

    is_uniform = True

    def __init__(self, formula: Formula, ids: Ids | None, point: Places) -> None:
        super().__init__(formula, point)
        self._on_faces = ids is not None
        if ids is None:
            self._parts = cell_integrals(formula)
            return
        faces = formula.places.graph.boundary_faces(ids)
        data = FaceData(formula, faces)
        self._parts = lambda state: formula.places.areas * data.values(state)
        for density in formula.densities:
            density.faces.is_solved |= faces

    def in_cells(self, state: State) -> Values:
        return state.summed(self._parts(state), self.formula.places.layout(self._on_faces), self.layout)


class Broadcast(Variable):
    """One number, in every place of a mesh."""

    is_uniform = True

    def __init__(self, number: Variable, places: Places) -> None:
        super().__init__(places)
        self.number, self.terminals = number, number.terminals
        self.depends_on_unknowns, self.is_cached = number.depends_on_unknowns, number.is_cached

    def in_cells(self, state: State) -> Values:
        return self.at(state, Place.CELLS)

    def _at(self, state: State, place: Place) -> Values:
        return self.places.broadcast(place)(self.number.at(state, Place.CELLS))


class Transferred(_OfFormula):
    """A formula on a related mesh, and zero beyond that. A facet has the mean of the values on its faces."""

    def __init__(self, formula: Formula, places: Places, on_faces: bool) -> None:
        super().__init__(formula, places)
        self._source, self._from_surface = formula.places, is_surface(formula.mesh)
        self.has_face_values = self._from_surface or not (formula.densities or formula.program.is_cellwise_constant)
        self.has_face_values |= any(variable.is_smooth for variable in formula.variables.values())
        self._to_surface = is_surface(places.mesh)
        if self._from_surface and not (on_faces or self._to_surface):
            raise InputError(
                f"{formula.name} holds something that lives on a surface. Only data on boundaries, and a "
                "Reaction(on=...), can do that. Give a Field the charge of a boundary as fluxes={ids: charge}."
            )
        if formula.is_on_boundary:
            transfer = places.transfer(self._source, True, not self._to_surface)
            for density in formula.densities:
                density.faces.is_solved |= transfer.is_used
            is_whole = formula.mesh.submesh_parent is None
            if is_whole and self._to_surface and not everywhere(places.graph.comm, transfer.is_reached.all()):
                raise InputError(
                    f"{formula.name} reads the bulk on interior facets that no condition or Reaction(on=...) names."
                )

    def in_cells(self, state: State) -> Values:
        return self._mean(state, self._to_surface and not self._from_surface, False)

    def on_faces(self, state: State, place: Place) -> Values:
        if self._to_surface or not (self._from_surface or self.formula.is_on_boundary):
            return super().on_faces(state, place)
        values = self._mean(state, not self._from_surface, True)
        if self._from_surface or self.formula.densities:
            return values
        # The other mesh has no faces at a region's edge, unless something there asks for them.
        return where(self.places.transfer(self._source, True, True).is_reached, values, super().on_faces(state, place))

    def _mean(self, state: State, from_faces: bool, to_faces: bool) -> Values:
        values = self.formula.at(state, Place.CENTRES if from_faces else Place.CELLS)
        return self.places.transfer(self._source, from_faces, to_faces).mean(values)


class TotalFlux(AlgebraicTerm):
    """What leaves through some faces, as an unknown, since the conditions there may read it."""

    description, is_gradient_flow, is_visible = "the total fluxes", True, False

    def __init__(self, density: Density, ids: Ids, point: Places) -> None:
        self.density, self._faces, self._point = density, density.graph.boundary_faces(ids), point
        self.unknown, self._last = Unknown(point.graph.size), np.zeros(point.graph.size)
        self._layout = point.new_layout()

    def face_values_read(self) -> list[tuple[Density, Array]]:
        """It needs whichever are solved for."""
        return [(self.density, np.zeros_like(self._faces))]

    def residual(self, state: State) -> Values:
        fluxes, density = face_fluxes(self.density, state), self.density
        leaving = self._faces * (fluxes.leaving + density.faces.counts_crossing * fluxes.crossing)
        return state[self.unknown] - state.summed(leaving, density.places.layout(on_faces=True), self._layout)

    def guess(self, densities: Array) -> Array:
        return self._last

    def adopt(self, state: State) -> None:
        self._last = state[self.unknown]

    def group(self, block: slice) -> Group:
        return Group(block, SolverOptions(), graph=self._point.graph)
