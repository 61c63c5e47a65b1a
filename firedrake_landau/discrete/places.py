"""Where coefficients are evaluated: in cells, on faces, and on the pieces of the boundary that are in use."""

from enum import Enum, auto
from functools import cached_property

import numpy as np

from ..expressions import Sites
from ..geometry import Graph, gradients
from ..support.arrays import Array, sum_into
from ..support.duals import Dual, Values
from ..support.sparse import Gather


class Place(Enum):
    CELLS = auto()
    FACES = auto()  # where edges cross their interfaces
    CENTRES = auto()  # of the pieces
    FEET = auto()  # of the perpendiculars from the centroids to the pieces
    INSIDE = auto()  # the centroids of the mesh cells that hold the pieces


class Places:
    """Arrays for the surface run over the pieces that ``is_used`` marks. All species share them."""

    def __init__(self, graph: Graph, is_used: Array) -> None:
        self.graph, self.is_used, boundary = graph, is_used, graph.boundary
        self.cells, self.hosts = boundary.cells[is_used], boundary.hosts[is_used]
        self.areas = (boundary.areas * boundary.shares)[is_used]
        self.weights = (boundary.areas * boundary.conductivities / boundary.distances)[is_used]
        self._rows = graph.halo.global_numbers[self.cells]
        self._sites: dict[Place, Sites] = {}

    def sites(self, place: Place) -> Sites:
        if place not in self._sites:
            self._sites[place] = self._new_sites(place)
        return self._sites[place]

    def _new_sites(self, place: Place) -> Sites:
        graph, boundary = self.graph, self.graph.boundary
        if place in (Place.CELLS, Place.FACES):
            return Sites.centroids(graph) if place is Place.CELLS else Sites.faces(graph)
        points = {Place.CENTRES: boundary.centres, Place.FEET: boundary.feet}
        return Sites.on_boundary(graph, self.is_used, points.get(place, graph.centroids[boundary.hosts]))

    def behind(self, values: Values) -> Values:
        """The value in the cell of each piece."""
        return self.graph.halo.extend(values)[self.cells]

    def on_faces(self, values: Values) -> Values:
        tails, heads = self.graph.ends(values)
        return tails + self.graph.edges.fractions * (heads - tails)

    def sum_by_cell(self, values: Values) -> Values:
        return values.summed(self._rows, self._add_up) if isinstance(values, Dual) else self._add_up(values)

    def _add_up(self, values: Array) -> Array:
        return self.graph.halo.collect(sum_into(self.cells, values, self.graph.halo.size))

    @cached_property
    def rise_to_feet(self) -> Gather:
        """Extrapolates cell data: its value at each foot, less that in the cell."""
        boundary = self.graph.boundary
        steps = (boundary.arms + (boundary.feet - boundary.centres))[self.is_used]
        return gradients.slope_along(self.graph, self.cells, steps)

    @cached_property
    def gradient(self) -> list[Gather]:
        return gradients.gradient_maps(self.graph)

    @cached_property
    def parts(self) -> Array:
        """The connected part that each piece bounds."""
        return self.behind(self.graph.parts.labels).astype(np.int64)
