"""Which cell lies across each facet, and which facets carry each boundary id."""

import operator
from collections.abc import Iterable
from functools import reduce

import numpy as np
import ufl

from ..support import Array, internals
from .shapes import Shape
from .tags import BoundaryNames, Ids


def neighbours_of(mesh: internals.Mesh, shape: Shape, size: int) -> tuple[Array, Array]:
    """For each cell and facet, the cell across it (or -1) and the facet's number in that cell."""
    count = internals.layer_count(mesh)
    neighbours = np.full((size, len(shape.facets)), -1, np.int64)
    mirrors = np.zeros_like(neighbours)
    columns, facets = internals.interior_facets(mesh)
    cells = (columns[:, None, :] * count + np.arange(count)[:, None]).reshape(-1, 2)
    facets = np.repeat(facets, count, axis=0)
    neighbours[cells, facets] = cells[:, ::-1]
    mirrors[cells, facets] = facets[:, ::-1]
    if mesh.extruded:
        grid = np.arange(size).reshape(-1, count)
        below, above = np.roll(grid, 1, axis=1), np.roll(grid, -1, axis=1)
        if not mesh.extruded_periodic:
            below[:, 0] = above[:, -1] = -1
        neighbours[:, -2], neighbours[:, -1] = below.ravel(), above.ravel()
        mirrors[:, -2], mirrors[:, -1] = len(shape.facets) - 1, len(shape.facets) - 2
    return neighbours, mirrors


def boundary_masks(mesh: internals.Mesh, shape: Shape, hosts: Array, facets: Array) -> dict[int | str, Array]:
    """For each name that ``DirichletBC`` accepts, which of these exterior facets it selects."""
    count, width = internals.layer_count(mesh), len(shape.facets)
    keys = hosts // count * width + facets
    masks: dict[int | str, Array] = {
        marker: np.isin(keys, cells * width + local)
        for marker, (cells, local) in internals.marked_facets(mesh, interior=False).items()
    }
    masks["on_boundary"] = facets < width - (2 if mesh.extruded else 0)
    if mesh.extruded:
        masks["bottom"], masks["top"] = facets == width - 2, facets == width - 1
    return masks


def _sum_of(mesh: internals.Mesh, degree: int | None, measures: Iterable[ufl.Measure]) -> ufl.Measure:
    if degree in (0, 1) and mesh.ufl_cell().cellname == "hexahedron":
        degree = 2  # Firedrake cannot compile a rule of one point on their facets.
    return reduce(operator.add, (measure(domain=mesh, degree=degree) for measure in measures))


def facet_measures(mesh: internals.Mesh, degree: int | None) -> tuple[ufl.Measure, ufl.Measure]:
    """Measures over all interior facets, and over all exterior ones."""
    interior, exterior = ([ufl.dS_v, ufl.dS_h], [ufl.ds_v]) if mesh.extruded else ([ufl.dS], [ufl.ds])
    ends = [ufl.ds_b, ufl.ds_t] if mesh.extruded and not mesh.extruded_periodic else []
    return _sum_of(mesh, degree, interior), _sum_of(mesh, degree, exterior + ends)


def boundary_measure(mesh: internals.Mesh, ids: Ids, degree: int | None = None) -> ufl.Measure:
    """The measure of the boundaries with these ids, given as for ``DirichletBC``."""
    sides, names = ufl.ds_v if mesh.extruded else ufl.ds, dict.fromkeys(BoundaryNames(mesh)(ids))
    ends = {"top": ufl.ds_t, "bottom": ufl.ds_b}
    return _sum_of(mesh, degree, (ends.get(n, sides) if isinstance(n, str) else sides(int(n)) for n in names))
