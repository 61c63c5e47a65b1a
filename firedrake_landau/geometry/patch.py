"""One rank's part of a mesh as plain arrays, checked for broken cells."""

from dataclasses import dataclass

import firedrake
import numpy as np

from ..errors import MeshError
from ..support import internals
from ..support.arrays import EPSILON, Array, chunks, norms
from ..support.parallel import Fetch, Numbering, require, total
from . import periodic, topology
from .cells import Cells, cells_of, determinants, volumes_of
from .submeshes import is_surface, mirrors_on_surface


@dataclass(frozen=True)
class Patch:
    """The owned cells. Arrays with a second axis of facets describe what lies across each."""

    numbering: Numbering
    cells: Cells
    volumes: Array
    centroids: Array
    neighbours: Array  # global numbers; -1 at the boundary
    shifts: Array | None  # from a neighbour's coordinates to this cell's; None without periods
    across: Array  # the neighbours' centroids, shifted
    reach: Array  # from each neighbour's centroid to the centre of the shared facet
    periods: Array


def patch_of(mesh: internals.Mesh) -> Patch:
    cells = cells_of(mesh)
    message = "In parallel the mesh needs Firedrake's default overlap of one layer of cells."
    require(mesh.comm, is_surface(mesh) or internals.has_facet_halo(mesh), message, MeshError)
    numbers = firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0))
    size = len(numbers.dat.data_ro)
    numbering = Numbering(mesh.comm, size)
    numbers.dat.data[:] = numbering.first + np.arange(size)
    global_numbers = numbers.dat.data_ro_with_halos.astype(np.int64)

    neighbours, mirrors = (rows[:size] for rows in topology.neighbours_of(mesh, cells.shape, len(cells)))
    periods, grid = np.zeros((0, mesh.geometric_dimension)), 0.0
    if mesh.coordinates.ufl_element().sobolev_space.name != "H1":
        cells, periods, grid = periodic.unwrap(mesh, cells, neighbours, mirrors)
    volumes, centroids = cells.volumes_and_centroids()
    centroids = periodic.rounded(centroids, grid)
    _refuse_degenerate(numbering, cells[:size], volumes[:size])
    if not cells.is_flat:
        volumes = volumes_of(mesh, cells[:size])

    shifts = periodic.facet_shifts(cells, neighbours, mirrors) if len(periods) else None
    across, centres = centroids.take(neighbours, axis=0), cells.shape.facet_weights @ cells.vertices
    reach, neighbours = (
        norms(centres[neighbours, mirrors] - across),
        np.where(neighbours < 0, -1, global_numbers[neighbours]),
    )
    if is_surface(mesh):
        neighbours, mirrors = np.divmod(mirrors_on_surface(mesh, numbering), centres.shape[1])
        fetch = Fetch(numbering, np.maximum(neighbours, 0).ravel())
        across = fetch.get(centroids[:size]).reshape(across.shape)
        reach = fetch.get(norms(centres - centroids[:, None])[:size])[np.arange(mirrors.size), mirrors.ravel()].reshape(
            mirrors.shape
        )
    patch = Patch(
        numbering,
        cells[:size],
        volumes[:size].copy(),
        centroids[:size],
        neighbours,
        shifts,
        across if shifts is None else across + shifts,
        reach,
        periods,
    )
    if cells.is_flat:
        _refuse_tangled(patch)
    return patch


def _refuse_degenerate(numbering: Numbering, cells: Cells, volumes: Array) -> None:
    diameters = norms(cells.vertices - cells.vertices[:, :1]).max(axis=1)
    round_off = 4 * EPSILON * (diameters + np.abs(cells.vertices[:, 0]).max(axis=1))
    count = total(numbering.comm, int(np.sum(volumes <= round_off * diameters ** (cells.shape.dimension - 1))))
    if count:
        raise MeshError(f"The mesh has {count} cells of zero volume.")


def _refuse_tangled(patch: Patch) -> None:
    """A cell is folded if its simplices differ in orientation, or a neighbour lies on its side of a facet."""
    shape = patch.cells.shape
    simplices, facet_of = shape.subdivision.facet_simplices, shape.subdivision.facet_of

    def sides(nodes: Array, points: Array) -> Array:
        # NumPy is slow along short axes, so the cells' axis goes last for the subtraction.
        arms = np.ascontiguousarray(np.moveaxis(nodes, 0, -1))[simplices] - np.moveaxis(points, 0, -1)[:, None]
        return determinants(np.moveaxis(arms, -1, 0))

    outward = np.sign(sides(shape.subdivision.nodes(shape.vertices[None]), shape.vertices.mean(axis=0)[None, None]))
    by_facet = np.eye(len(shape.facets))[facet_of]
    valid = np.ones(len(patch.cells), bool)
    for chunk in chunks(len(valid), 36 * len(simplices)):
        vertices = patch.cells.vertices[chunk]
        nodes = shape.subdivision.nodes(vertices)
        inner = outward * sides(nodes, vertices.mean(axis=1)[:, None])
        other = (outward * sides(nodes, patch.across[chunk][:, facet_of])) @ by_facet
        apart = (other * np.sign(inner[:, :1]) < 0) | (patch.neighbours[chunk] < 0)
        valid[chunk] = (np.sign(inner) == np.sign(inner[:, :1])).all(axis=1) & apart.all(axis=1)
    count = total(patch.numbering.comm, int(np.sum(~valid)))
    if count:
        raise MeshError(f"The mesh is tangled: {count} cells are folded or overlap a neighbour.")
