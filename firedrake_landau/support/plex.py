"""Refining meshes. Like ``internals``, this goes below Firedrake's documented interface."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake
import numpy as np

from .arrays import Array
from .internals import Mesh, guarded

_LEVEL = "__level_info__"


@guarded
def follows_a_surface(mesh: Mesh) -> bool:
    """Whether Firedrake moves new vertices onto a curved shape that it knows."""
    return hasattr(mesh, "_radius") or hasattr(mesh, "netgen_mesh")


@contextmanager
def _with_present_coordinates(mesh: Mesh) -> Iterator[None]:
    """Refinement works on PETSc's mesh, which does not see changes to ``mesh.coordinates``."""
    plex = mesh.topology_dm
    (first, end), points = plex.getDepthStratum(0), mesh.topology._dm_renumbering.indices
    vertices, vector = points[(points >= first) & (points < end)] - first, plex.getCoordinatesLocal()
    values, before = mesh.coordinates.dat.data_ro_with_halos, vector.array_r.copy()
    if mesh.coordinates.ufl_element().family() in ("Lagrange", "Q") and values.size == before.size:
        shape = len(vertices), mesh.geometric_dimension
        vector.array.reshape(shape)[vertices] = values.reshape(shape)
    try:
        yield
    finally:
        vector.array[:] = before


@guarded
def uniformly_refined(mesh: Mesh) -> tuple[Mesh, Array]:
    """With the parent of each owned cell, which is on the same rank. Any hierarchy that the mesh is in stays."""
    level = getattr(mesh.topological, _LEVEL, None)
    with _with_present_coordinates(mesh):
        hierarchy = firedrake.MeshHierarchy(mesh, 1, reorder=True)
    fine = hierarchy[1]
    if hasattr(mesh, "_radius"):
        fine._radius = mesh._radius
    # Firedrake takes a mesh with this attribute, whatever its value, to be in a hierarchy.
    for member in hierarchy:
        delattr(member.topological, _LEVEL)
    if level is not None:
        setattr(mesh.topological, _LEVEL, level)
    return fine, hierarchy.fine_to_coarse_cells[1][: fine.cell_set.size, 0].astype(np.int64)


@guarded
def bisected(mesh: Mesh, is_marked: Array) -> Mesh:
    """The marked cells are split, and so are their neighbours as far as is needed."""
    marks = firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0))
    marks.dat.data_wo[:] = is_marked
    with _with_present_coordinates(mesh):
        fine = mesh.refine_marked_elements(marks)
    fine._adaptive_parent = None  # It would keep all earlier meshes alive.
    return fine


@guarded
def rebalanced(mesh: Mesh) -> Mesh:
    """The same cells, partitioned and numbered afresh."""
    plex = firedrake.mg.mesh.make_unoverlapped_dm(mesh.topology_dm)
    return firedrake.Mesh(plex, dim=mesh.geometric_dimension, comm=mesh.comm)
