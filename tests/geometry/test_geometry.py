import firedrake as fd
import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.spatial import ConvexHull, Voronoi
from support import MESHES, WORLD, cellwise, centroids, everything, from_cells, grid_cells, make, moved, shared

from firedrake_landau import MeshError
from firedrake_landau.geometry import graph_of, orthogonal, voronoi

pytestmark = pytest.mark.mpi


def edge_table(mesh):
    """The midpoint, the offset and the weight of every edge, once each."""
    graph = graph_of(mesh)
    edges = graph.edges
    middles = graph.ends(graph.centroids)[0] + edges.offsets / 2
    return tuple(
        everything(mesh, column[edges.tails < graph.size]) for column in (middles, edges.offsets, edges.weights)
    )


@pytest.mark.parametrize("kind", MESHES)
def test_volumes_closure_and_independence_of_the_partition(kind):
    mesh, alone = shared(kind, 4), shared(kind, 4, alone=True)
    graph = graph_of(mesh)
    assert graph.parts.count == (2 if kind == "two parts" else 1)
    weights = np.sort(edge_table(mesh)[2])
    assert weights.min() > 0
    np.testing.assert_allclose(weights, np.sort(edge_table(alone)[2]), rtol=0, atol=1e-11 * weights.max())
    if graph.cells.is_flat:
        assert everything(mesh, graph.closure_defects).max() < 1e-12
        if kind not in ("notched", "two parts"):
            assert graph.integrate(1.0) == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("kind", ["quadrilaterals", "hexahedra", "prisms", "cubed sphere"])
def test_volumes_and_centroids_match_firedrake(kind):
    mesh = shared(kind, 4)
    graph, test = graph_of(mesh), fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    np.testing.assert_allclose(graph.volumes, fd.assemble(test * fd.dx).dat.data_ro, rtol=1e-12)
    moments = fd.assemble(fd.SpatialCoordinate(mesh)[1] * test * fd.dx).dat.data_ro
    np.testing.assert_allclose(
        graph.centroids[:, 1], moments / graph.volumes, atol=1e-12 if graph.cells.is_flat else 1e-4
    )


def test_weights_on_a_tensor_grid_are_the_papers():
    xs, ys = np.cumsum([0, 1, 3, 0.5, 2, 7]), np.cumsum([0, 0.1, 4, 1, 0.3])
    mesh = fd.TensorRectangleMesh(xs, ys, quadrilateral=True)
    middles, offsets, weights = edge_table(mesh)
    assert len(weights) == 4 * 4 + 5 * 3
    for middle, offset, weight in zip(middles, offsets, weights):
        across = np.argmin(np.abs(offset))
        lines = (xs, ys)[across]
        width = np.diff(lines)[np.searchsorted(lines, middle[across]) - 1]
        assert weight == pytest.approx(width / np.abs(offset).max(), rel=1e-13)


def test_interior_weights_match_qhull():
    mesh = shared("triangles", 8)
    points = centroids(mesh)
    diagram = Voronoi(points)
    middles, _, weights = edge_table(mesh)
    compared = 0
    for pair, corners in zip(diagram.ridge_points, diagram.ridge_vertices):
        ends = diagram.vertices[corners]
        if min(corners) >= 0 and (np.abs(ends - 0.5) < 0.5).all():
            edge = np.argmin(np.linalg.norm(middles - points[pair].mean(axis=0), axis=1))
            expected = np.linalg.norm(ends[1] - ends[0]) / np.linalg.norm(np.diff(points[pair], axis=0))
            assert weights[edge] == pytest.approx(expected, abs=1e-10)
            compared += 1
    assert compared > 250


@pytest.mark.skipif(WORLD.size > 1, reason="The clipping is the same on any number of ranks")
@pytest.mark.parametrize("hidden", [[], ["__AVX512F__"], ["__AVX512F__", "__AVX__"]])
def test_weights_in_space_match_qhull_with_vectors_of_any_width(hidden, monkeypatch):
    if hidden:
        lines = ["#ifdef __AVX__", "#include <immintrin.h>", "#endif", *(f"#undef {name}" for name in hidden), ""]
        library = voronoi.Library
        monkeypatch.setattr(voronoi, "Library", lambda source, comm: library("\n".join(lines) + source, comm))
    graph = graph_of(make("tetrahedra", 5))
    ends = np.sort([graph.edges.tails, graph.edges.heads], axis=0)
    weights, diagram, most_corners = dict(zip(zip(*ends), graph.edges.weights)), Voronoi(graph.centroids), 0
    for pair, corners in zip(np.sort(diagram.ridge_points), diagram.ridge_vertices):
        face, offset = diagram.vertices[corners], np.diff(graph.centroids[pair], axis=0)
        if min(corners) >= 0 and (np.abs(face - 0.5) < 0.5).all() and np.ptp(face, axis=0).max() > 1e-6:
            area = ConvexHull(face @ null_space(offset)).volume
            assert weights.get(tuple(pair), 0) == pytest.approx(area / np.linalg.norm(offset), abs=1e-10)
            most_corners = max(most_corners, len(corners))
    assert most_corners > 8  # more than the C code's polygons can have


@pytest.mark.parametrize(("scale", "origin"), [(1e-9, 0), (1e7, 0), (1, 1e6), (np.array([1, 1e-6]), 0)])
def test_any_units_and_origin(scale, origin):
    mesh = moved(make("triangles", 6), lambda x: scale * x + origin)
    assert everything(mesh, graph_of(mesh).closure_defects).max() < 1e-9
    if np.ndim(scale) == 0:
        expected = edge_table(shared("triangles", 6))[2].sum()
        assert edge_table(mesh)[2].sum() == pytest.approx(expected, rel=1e-7)


def test_nothing_crosses_a_slit():
    points, cells = grid_cells(8)
    on_slit = np.flatnonzero((np.abs(points[:, 1] - 0.5) < 1e-9) & (points[:, 0] < 0.7))
    copies = np.arange(len(points))
    copies[on_slit] = len(points) + np.arange(len(on_slit))
    above = points[cells].mean(axis=1)[:, 1] > 0.5
    cells[above] = copies[cells[above]]
    middles, offsets, _ = edge_table(from_cells(np.vstack([points, points[on_slit]]), cells))
    crosses = np.abs(middles[:, 1] - 0.5) < np.abs(offsets[:, 1]) / 2
    assert crosses.any()
    assert middles[crosses, 0].min() > 0.68


@pytest.mark.parametrize("kind", ["triangles", "tetrahedra", "hexahedra", "prisms", "squares"])
def test_boundary_pieces_carry_their_ids(kind):
    mesh = shared(kind, 4)
    graph = graph_of(mesh)
    for ids, axis, side in [(1, 0, -1), (4, 1, 1), *([("top", 2, 1)] if mesh.extruded else [])]:
        chosen = graph.boundary_faces(ids)
        assert everything(mesh, graph.boundary.areas[chosen]).sum() == pytest.approx(1)
        np.testing.assert_allclose(graph.boundary.normals[chosen, axis], side)


def test_a_failure_to_close_is_reported(monkeypatch):
    monkeypatch.setattr(orthogonal, "is_orthogonal", lambda patch: True)
    with pytest.raises(MeshError, match="do not close"):
        graph_of(make("quadrilaterals", 4))


@pytest.mark.skipif(WORLD.size > 1, reason="Firedrake cannot distribute so few periodic cells")
def test_smallest_periodic_mesh():
    mesh = fd.PeriodicUnitSquareMesh(3, 3)
    assert len(graph_of(mesh).periods) == 2
    assert edge_table(mesh)[2].sum() == pytest.approx(9 * 4.5)


def test_meshes_derived_from_others():
    whole = make("split squares", 4)
    left = cellwise(whole, lambda c: c[:, 0] < 0.5)
    derived = [
        (fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)[-1], whole),
        (fd.Submesh(fd.RelabeledMesh(whole, [left], [9]), 2, 9), fd.RectangleMesh(2, 4, 0.5, 1)),
    ]
    for mesh, same in derived:
        assert edge_table(mesh)[2].sum() == pytest.approx(edge_table(same)[2].sum())


@pytest.mark.skipif(WORLD.size == 1, reason="One rank needs no overlap")
def test_a_mesh_without_overlap_is_refused():
    none = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    with pytest.raises(MeshError, match="overlap"):
        graph_of(fd.UnitSquareMesh(4, 4, distribution_parameters=none))
