import codecs

import firedrake as fd
import meshio
import numpy as np
import pytest
from support import ROOT, grid_cells, l1_error, volumes, written

import firedrake_landau as landau
from firedrake_landau.geometry import graph_of

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:.*split in two")]
FILES = ROOT / "tests" / "meshes"
TEXT = (FILES / "plate_2.2.msh").read_bytes()
MODERN = (FILES / "plate_4.1.msh").read_bytes()


def check_plate(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    assert [fd.assemble(x * fd.dx(tag)) for tag in (10, 20, 30)] == pytest.approx([0.5, 1.5, 2])
    assert [fd.assemble((1 + x) * fd.ds(tag)) for tag in (1, 2, 3, 4)] == pytest.approx([1, 3, 4, 4])
    rho = landau.cell_average(1, mesh)
    landau.steady_state(landau.Model(bcs=landau.Dirichlet(1 + x, 3)), rho)
    assert l1_error(rho, 1 + x) < 1e-10


@pytest.mark.parametrize("name", sorted(path.name for path in FILES.glob("plate*.msh")))
def test_gmsh_formats_with_mixed_cells_and_shared_tags(name):
    check_plate(landau.read_mesh(FILES / name))


@pytest.mark.parametrize(
    ("name", "contents"),
    [
        ("2.0.msh", TEXT.replace(b"2.2 0 8", b"2 0 8")),
        ("2.1.msh", TEXT.replace(b"2.2 0 8", b"2.1 0 8")),
        ("windows.msh", codecs.BOM_UTF8 + MODERN.replace(b"\n", b"\r\n")),
        ("utf16.msh", TEXT.decode().encode("utf-16")),
        ("latin.msh", MODERN.replace(b"right", "côté".encode("latin-1"))),
        ("mon maillage é.MSH", MODERN + b"\n\n"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_as_people_save_them(name, contents, folder):
    check_plate(landau.read_mesh(written(folder, name, contents)))


def test_changes_are_announced(recwarn):
    landau.read_mesh(FILES / "plate_4.1_order_2.msh")
    assert any("straightened" in str(warning.message) for warning in recwarn)


def test_a_file_that_only_petsc_reads():
    assert volumes(landau.read_mesh(FILES / "square_first_node_100.msh")).sum() == pytest.approx(1)


def test_periodic_sides():
    name = "periodic.msh"
    mesh = landau.read_mesh(FILES / name)
    np.testing.assert_allclose(graph_of(mesh).periods, [[1, 0]], atol=1e-9)
    assert (volumes(mesh).sum(), fd.assemble(1 * fd.ds(1, domain=mesh))) == pytest.approx((1, 1))
    assert not len(graph_of(landau.read_mesh(FILES / name, periodic=False)).periods)


@pytest.mark.parametrize("name", ["mesh.vtu", "mesh.mesh", "mesh.obj", "mesh.stl", "mesh.inp"])
def test_other_formats_and_surfaces(name, folder):
    points, cells = grid_cells(3)
    cells[::2] = cells[::2, ::-1]
    tags = {"medit:ref": [1 + (points[cells].mean(axis=1)[:, 0] > 1 / 3)]} if name in ("mesh.vtu", "mesh.mesh") else {}
    tilted = meshio.Mesh(np.column_stack([points, points[:, 0]]), [("triangle", cells)], cell_data=tags)
    mesh = landau.read_mesh(written(folder, name, tilted))
    assert (mesh.geometric_dimension, volumes(mesh).sum()) == (3, pytest.approx(np.sqrt(2)))
    assert not tags or fd.assemble(1 * fd.dx(1, domain=mesh)) == pytest.approx(np.sqrt(2) / 3)


@pytest.mark.parametrize("kind", ["line", "quad", "tetra", "hexahedron"])
def test_either_orientation(kind, folder):
    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
    cell = corners[{"line": [0, 1], "quad": [0, 1, 2, 3], "tetra": [0, 1, 3, 4], "hexahedron": range(8)}[kind]]
    points, cells = np.unique(np.vstack([cell, cell * [-1, 1, 1]]), axis=0, return_inverse=True)
    mesh = landau.read_mesh(written(folder, "mirrored.vtu", meshio.Mesh(points * 1.0, [(kind, cells.reshape(2, -1))])))
    assert mesh.geometric_dimension == mesh.topological_dimension
    np.testing.assert_allclose(volumes(mesh), [1 / 6 if kind == "tetra" else 1] * 2)


@pytest.mark.timeout(60)
@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("empty.msh", b" \n", "is empty"),
        ("cut.msh", TEXT[: len(TEXT) * 9 // 10], "truncated"),
        ("cut_early.msh", MODERN[: MODERN.index(b"$Elements")], "no cells"),
        ("cut_binary.msh", (FILES / "plate_4.1_binary.msh").read_bytes()[:-100], "truncated"),
        ("garbled.msh", TEXT.replace(b"$Elements\n", b"$Elements\n9"), "damaged"),
        ("points.vtu", meshio.Mesh(np.eye(3), [("vertex", [[0], [1]])]), "no cells"),
        ("wedge.vtu", meshio.Mesh(np.random.default_rng(0).random((6, 3)), [("wedge", [range(6)])]), "wedge"),
        ("notes.txt", b"not a mesh", "no format"),
        ("cut.vtu", b"<?xml version", "truncated"),
        ("plate.geo", (FILES / "plate.geo").read_bytes(), "script"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_files_name_the_cause(name, contents, message, folder):
    with pytest.raises(landau.MeshError, match=message):
        landau.read_mesh(written(folder, name, contents))
    with pytest.raises(landau.MeshError, match="does not exist"):
        landau.read_mesh(folder / "missing.msh")
