"""Solids of revolution: the first coordinate is a radius, which weights every volume and area."""

import math
from dataclasses import replace

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..errors import InputError
from ..support import internals, largest, require
from ..support.arrays import Array, chunks
from .cells import Cells, measures
from .graph import Graph

# The measure of the unit circle or sphere, and the power of the radius.
_SHELLS = {"axial": (2 * math.pi, 1), "spherical": (4 * math.pi, 2)}
_ON_AXIS = 1e-12  # A negative radius up to this fraction of the largest is a mesh generator's round-off.
_AXIS_RADIUS = 1e-20  # The axis keeps a trace of area, so that equations for values there are not empty.


def require_symmetry(symmetry: object) -> None:
    if symmetry not in (None, *_SHELLS):
        raise InputError(f"symmetry must be 'axial', 'spherical' or None, not {symmetry!r}.")


def require_meridian(mesh: internals.Mesh, cells: Cells, symmetry: str) -> None:
    is_flat = cells.is_flat or (mesh.submesh_parent is not None and cells.shape.dimension == 1)
    if not is_flat or cells.vertices.shape[-1] > (2 if symmetry == "axial" else 1):
        shapes = "an interval or a flat (r, z) mesh" if symmetry == "axial" else "an interval"
        raise InputError(f"symmetry={symmetry!r} needs {shapes}.")
    radii = cells.vertices[..., 0]
    is_sound = (radii >= -_ON_AXIS * largest(mesh.comm, radii)).all()
    message = f"With symmetry={symmetry!r} the first coordinate is a radius, and cannot be negative."
    require(mesh.comm, is_sound, message)


def shell(mesh: internals.Mesh, symmetry: str | None) -> Expr | int:
    """The weight of an integrand."""
    if symmetry is None:
        return 1
    size, power = _SHELLS[symmetry]
    return size * ufl.SpatialCoordinate(mesh)[0] ** power


def _shells(points: Array, symmetry: str, least: float = 0.0) -> Array:
    size, power = _SHELLS[symmetry]
    return size * np.maximum(points[..., 0], least) ** power


def solid_volumes(cells: Cells, symmetry: str) -> Array:
    (points, weights), volumes = cells.shape.quadrature(3), np.empty(len(cells))
    for chunk in chunks(len(cells), 9 * len(points)):
        shells = _shells(cells[chunk].positions(points), symmetry)
        volumes[chunk] = shells * measures(cells[chunk].frames(points)) @ weights
    return volumes


def revolved(graph: Graph, symmetry: str) -> Graph:
    if graph.periods[:, 0].any():
        raise InputError(f"With symmetry={symmetry!r} the mesh cannot be periodic in the radius.")
    edges, boundary, around = graph.edges, graph.boundary, _shells(graph.face_points, symmetry)
    edges = replace(edges, weights=around * edges.weights, slanted=around[:, None] * edges.areas)
    areas = boundary.areas * _shells(boundary.centres, symmetry, _AXIS_RADIUS * graph.extent)
    volumes = solid_volumes(graph.cells, symmetry)
    return replace(graph, volumes=volumes, edges=edges, boundary=replace(boundary, areas=areas), symmetry=symmetry)
