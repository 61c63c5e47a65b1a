"""Every promised format, against measures that are known from the shape. meshes/formats/make.py describes the bar."""

import codecs
import io
import re
import sys
import warnings

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file
from support import ROOT, WORLD, make, volumes, written

import firedrake_landau as landau
from firedrake_landau.geometry import graph_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SAMPLES = ROOT / "tests" / "meshes" / "formats"
NUMBERS = {"inlet": 1, "outlet": 2, "walls": 3, "middle": 4, "left": 10, "right": 20}
POINTS = np.array([[0, 0], [1, 0], [3, 0], [0, 1], [1, 1], [3, 1]]) + np.pi / 1e9  # More than single precision holds.
SPATIAL = np.pad(POINTS, [(0, 0), (0, 1)])
CELLS, REGIONS = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]]), np.array([10, 10, 20, 20])
LINES, SIDES = np.array([[0, 3], [2, 5], [0, 1], [1, 2], [3, 4], [4, 5], [1, 4]]), np.array([1, 2, 3, 3, 3, 3, 4])


def rows(*columns, between=" "):
    return "".join(between.join(f"{value:.17g}" for value in row) + "\n" for row in np.column_stack(columns))


def check_bar(mesh, named=(), numbered=()):
    """The tags that are ``named`` or ``numbered`` must each have their measure and their centre along x."""
    graph, tags, dimension = graph_of(mesh), landau.mesh_tags(mesh), mesh.geometric_dimension
    assert (graph.volume, graph.parts.count) == (pytest.approx(3, rel=1e-13), 1)
    expected = {"inlet": (1, 0), "outlet": (1, 3), "walls": (6 * (dimension - 1), 1.5), "middle": (1, 1)}
    expected |= {"left": (1, 0.5), "right": (2, 2)}
    for name in (*named, *numbered):
        is_region = name in BOTH
        number = (tags.regions if is_region else tags.boundaries)[name] if name in named else NUMBERS[name]
        assert measure_and_centre(mesh, is_region, number) == pytest.approx(expected[name], abs=1e-8), name


def measure_and_centre(mesh, is_region, number):
    """From PETSc's own geometry, which needs no compiler."""
    plex, label = mesh.topology_dm, "Cell Sets" if is_region else "Face Sets"
    points = plex.getStratumIS(label, number).indices if plex.getStratumSize(label, number) else []

    def is_owned(point):
        has_height = plex.getPointHeight(point) == 1 - is_region
        return has_height and plex.getLabelValue("pyop2_ghost", point) < 0

    owned = (plex.computeCellGeometryFVM(point) for point in points if is_owned(point))
    measure, moment = WORLD.allreduce(sum((abs(size) * np.array([1, x[0]]) for size, x, _ in owned), np.zeros(2)))
    return measure, moment / measure


ALL, BOUNDARIES, BOTH = list(NUMBERS), list(NUMBERS)[:4], ["left", "right"]
FROM_MESHERS = {
    **{f"bar{d}{end}": (ALL, ()) for d in (2, 3) for end in (".inp", "_partitioned.msh")},
    **{f"bar{d}.{end}": ((), ALL) for d in (2, 3) for end in ("mesh", "bdf", "vtk")},
    **{f"bar{d}.su2": (BOUNDARIES, ()) for d in (2, 3)},
    **dict.fromkeys(["bar3.med", "bar2.vol", "bar3.vol.gz"], (ALL, ())),
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", FROM_MESHERS)
def test_files_from_meshers(name):
    check_bar(landau.read_mesh(SAMPLES / name), *FROM_MESHERS[name])


def exodus():
    """The ids are out of order on purpose."""
    buffer = io.BytesIO()
    file = netcdf_file(buffer, "w", version=2)
    file.api_version = file.version = np.float32(8.0)
    file.floating_point_word_size, file.file_size, file.title = np.int32(8), np.int32(1), "bar"
    sizes = {"time_step": None, "len_string": 33, "len_name": 33, "num_dim": 2, "num_nodes": 6, "num_elem": 4}
    for name, size in (sizes | {"num_el_blk": 2, "num_side_sets": 4}).items():
        file.createDimension(name, size)

    def add(name, values, *dimensions):
        values = np.asarray(values, "i4" if np.asarray(values).dtype.kind == "i" else None)
        for dimension, size in zip(dimensions, values.shape):
            if dimension not in file.dimensions:
                file.createDimension(dimension, size)
        file.createVariable(name, values.dtype, dimensions)[:] = values
        return file.variables[name]

    sides = {"walls": ([3, 1, 4, 2], [1, 1, 2, 2]), "inlet": ([4], [3]), "middle": ([3], [2]), "outlet": ([1], [2])}
    for prefix, names, count in (("eb", ["right", "left"], "num_el_blk"), ("ss", list(sides), "num_side_sets")):
        add(f"{prefix}_status", [1] * len(names), count)
        add(f"{prefix}_prop1", [NUMBERS[name] for name in names], count).name = "ID"
        add(f"{prefix}_names", np.array(names, "S33").view("S1").reshape(-1, 33), count, "len_name")
    for n, cells in enumerate([CELLS[2:], CELLS[:2]], start=1):
        add(f"connect{n}", cells + 1, f"num_el_in_blk{n}", f"num_nod_per_el{n}").elem_type = "TRI3"
    for n, (elements, faces) in enumerate(sides.values(), start=1):
        add(f"elem_ss{n}", elements, f"num_side_ss{n}")
        add(f"side_ss{n}", faces, f"num_side_ss{n}")
    for axis, values in zip("xy", POINTS.T):
        add(f"coord{axis}", values, "num_nodes")
    file.flush()
    return buffer.getvalue()


def vtu_piece(cells, tags):
    used, cells = np.unique(cells, return_inverse=True)
    array = '<DataArray type="{}" Name="{}" NumberOfComponents="{}" format="ascii">\n{}</DataArray>\n'.format
    return (
        f'<Piece NumberOfPoints="{len(used)}" NumberOfCells="2">\n'
        f"<Points>{array('Float64', 'x', 3, rows(SPATIAL[used]))}</Points>\n"
        f"<Cells>{array('Int32', 'connectivity', 1, rows(cells))}{array('Int32', 'offsets', 1, '3 6')}"
        f"{array('UInt8', 'types', 1, '5 5')}</Cells>\n<CellData>{array('Int32', 'zone', 1, rows(tags))}</CellData>\n"
        "</Piece>\n"
    )


def xdmf_grid(name, kind, cells, tags):
    """As DOLFINx writes them: without a precision, and with tags that are not declared as integers."""
    item = '<DataItem Dimensions="{} {}" Format="XML"{}>\n{}</DataItem>'.format
    geometry = f'<Geometry GeometryType="XY">{item(6, 2, "", rows(POINTS))}</Geometry>'
    if tags is not None:
        geometry = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
        geometry += f'<Attribute Name="{name}" Center="Cell">{item(len(tags), 1, "", rows(tags))}</Attribute>'
    nodes = item(*cells.shape, ' NumberType="Int"', rows(cells))
    topology = f'TopologyType="{kind}" NumberOfElements="{len(cells)}" NodesPerElement="{cells.shape[1]}"'
    return f'<Grid Name="{name}" GridType="Uniform">\n<Topology {topology}>{nodes}</Topology>\n{geometry}</Grid>\n'


def stl_solid(name, cells):
    corners = ("".join(f"   vertex {rows([point])}" for point in SPATIAL[cell]) for cell in cells)
    facets = (f" facet normal 0 0 1\n  outer loop\n{own}  endloop\n endfacet\n" for own in corners)
    return f"solid {name}\n{''.join(facets)}endsolid {name}\n"


def each(start, text):
    return re.sub(r"(?m)^(?=.)", start, text)


PLY = "ply\nformat ascii 1.0\nelement vertex 6\n" + "".join(f"property double {axis}\n" for axis in "xyz")
CAE = f"""*Heading
** Written as Abaqus/CAE does
*Part, name=Bar
*Node
{rows(100 + np.arange(6), POINTS, between=", ")}*Element, type=DC2D3
{rows(1 + np.arange(4), 100 + CELLS, between=", ")}*Elset, elset=left, generate
1, 2, 1
*Elset, elset=right
1
*End Part
*Assembly, name=Assembly
*Instance, name=Bar-1, part=Bar
*End Instance
*Node
100, 7., 7., 7.
*Elset, elset=right, instance=Bar-1
3, 4
*Elset, elset=_walls_S1, internal, instance=Bar-1
1, 3
*Surface, type=ELEMENT, name=walls
_walls_S1, S1
Bar-1.2, S2
Bar-1.4, S2
*Surface, type=ELEMENT, name=inlet
Bar-1.2, S3
*End Assembly
"""
NASTRAN = (
    "SOL 101\nCEND\nBEGIN BULK\n$ a comment\n"
    + "".join(f"GRID\t{n + 1}\t\t{x:.1f}\t{y:.1f}\t0.\n" for n, (x, y) in enumerate(POINTS))
    + "CTRIA3,1,10,1,2,5,45.\nctria3,2,10,1,5,4\n"
    + "CTRIA3         3      20       2       3       6     30.\n                              1.      1.      1.\n"
    + "CTRIA3         4      20       2       6       5\nENDDATA\n"
)
BY_HAND = {
    "bar.exo": (exodus(), ALL, ALL),
    "bar.vtu": (
        '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="0.1">\n<UnstructuredGrid>\n'
        f"{vtu_piece(CELLS[:2], REGIONS[:2])}{vtu_piece(CELLS[2:], REGIONS[2:])}</UnstructuredGrid>\n</VTKFile>\n",
        (),
        BOTH,
    ),
    "bar.xdmf": (
        '<?xml version="1.0"?>\n<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude">\n<Domain>\n'
        + xdmf_grid("mesh", "Triangle", CELLS, None)
        + xdmf_grid("cells", "Triangle", CELLS, REGIONS)
        + xdmf_grid("facets", "PolyLine", LINES, SIDES)
        + "</Domain>\n</Xdmf>\n",
        (),
        ALL,
    ),
    "bar.inp": (CAE, ["inlet", "walls", *BOTH], ()),
    "bar.nas": (NASTRAN, (), BOTH),
    "bar.stl": (stl_solid("left", CELLS[:2]) + stl_solid("right", CELLS[2:]), BOTH, ()),
    "bar.obj": (
        each("v ", rows(SPATIAL)) + "vn 0 0 1\ng left\nf 1//1 2//1 5//1\nf 1 5 4\ng right\nf -5 -4 -1\nf 2 6 5\n",
        BOTH,
        (),
    ),
    "bar.ply": (
        f"{PLY}element face 4\nproperty list uchar int vertex_indices\nend_header\n{rows(SPATIAL)}"
        + each("3 ", rows(CELLS)),
        (),
        (),
    ),
    "bar.off": (f"OFF\n# squares\n6 2 0\n{rows(SPATIAL)}4 0 1 4 3 255 0 0\n4 1 2 5 4\n", (), ()),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_files_as_other_programs_write_them(name, folder):
    contents, named, numbered = BY_HAND[name]
    mesh = landau.read_mesh(written(folder, name, contents))
    check_bar(mesh, named, numbered)
    assert mesh.coordinates.dat.data_ro.min() == (0 if name == "bar.nas" else POINTS.min())


@pytest.mark.parametrize("name", ["bar.xdmf", "bar.vtu", "bar.vtk", "bar.meshb"])
def test_binary_files(name, folder):
    source = meshio.read(SAMPLES / "bar3.mesh")
    source.point_data = {}
    check_bar(landau.read_mesh(written(folder, name, source)), (), ALL)


def test_triangle_and_tetgen(folder):
    written(folder, "a.1.node", f"# nodes\n6 2 0 1\n{rows(1 + np.arange(6), POINTS, np.ones(6))}")
    written(folder, "a.1.ele", f"4 3 1\n{rows(1 + np.arange(4), 1 + CELLS, REGIONS)}# Generated by triangle\n")
    written(folder, "a.1.poly", f"0 2 0 1\n7 1\n{rows(1 + np.arange(7), 1 + LINES, SIDES)}0\n")
    check_bar(landau.read_mesh(folder / "a.1.ele"), (), ALL)
    solid = meshio.read(SAMPLES / "bar3.mesh")
    written(folder, "b.node", f"{len(solid.points)} 3 0 0\n{rows(np.arange(len(solid.points)), solid.points)}")
    for suffix, kind, width in (("ele", "tetra", "4 "), ("face", "triangle", "")):
        nodes, tags = solid.get_cells_type(kind), solid.get_cell_data("medit:ref", kind)
        written(folder, f"b.{suffix}", f"{len(nodes)} {width}1\n{rows(np.arange(len(nodes)), nodes, tags)}")
    check_bar(landau.read_mesh(folder / "b.node"), (), ALL)
    (folder / "b.ele").unlink()
    with pytest.raises(landau.MeshError, match=r"needs .*b\.ele"):
        landau.read_mesh(folder / "b.node")


def contents_of(name):
    contents = BY_HAND[name][0] if name in BY_HAND else (SAMPLES / name).read_bytes()
    return contents.encode() if isinstance(contents, str) else contents


ONE_OF_EACH = [*BY_HAND, "bar2.su2", "bar2.mesh", "bar2.vol", "bar2.vtk", "bar2_partitioned.msh"]


@pytest.mark.parametrize("name", [name for name in ONE_OF_EACH if name != "bar.exo"])
def test_files_saved_on_windows(name, folder):
    check_bar(
        landau.read_mesh(written(folder, name.upper(), codecs.BOM_UTF8 + contents_of(name).replace(b"\n", b"\r\n")))
    )


@pytest.mark.parametrize("name", ["bar.vtu", "bar.xdmf"])
def test_xml_that_declares_another_encoding(name, folder):
    text = BY_HAND[name][0].replace('"1.0"?>', '"1.0" encoding="UTF-16"?>')
    check_bar(landau.read_mesh(written(folder, name, text.encode("utf-16"))))


@pytest.mark.timeout(60)
@pytest.mark.parametrize("name", [*ONE_OF_EACH, "bar3.med", "bar3.vol.gz"])
def test_a_cut_off_file_is_refused(name, folder):
    for share in (0.1, 0.6):
        with pytest.raises(landau.MeshError, match="truncated"):
            landau.read_mesh(written(folder, name, contents_of(name)[: int(share * len(contents_of(name)))]))


@pytest.mark.parametrize("missing", range(2, 10))
def test_an_off_file_cut_in_its_last_face_is_refused(missing, folder):
    with pytest.raises(landau.MeshError, match="truncated"):
        landau.read_mesh(written(folder, "cut.off", BY_HAND["bar.off"][0][:-missing]))


@pytest.mark.parametrize("heading", ["facet normal", "facet"])
def test_stl_without_normals(heading, folder):
    text = BY_HAND["bar.stl"][0].replace("facet normal 0 0 1", heading)
    check_bar(landau.read_mesh(written(folder, "bar.stl", text)), BOTH, ())


@pytest.mark.mpi
def test_medits_reference_zero(folder):
    references = {"medit:ref": [np.array([0, 0, 1, 1]), np.array([0])]}
    source = meshio.Mesh(POINTS, [("triangle", CELLS), ("line", [[0, 3]])], cell_data=references)
    mesh = landau.read_mesh(written(folder, "zero.mesh", source))
    sizes = [fd.assemble(1 * measure(tag, domain=mesh)) for measure, tag in ((fd.dx, 0), (fd.dx, 1), (fd.ds, 0))]
    assert sizes == pytest.approx([1, 2, 1])


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "contents", "feature"),
    [
        ("moved.inp", CAE.replace("*End Instance", "2., 0., 0.\n*End Instance"), "assembly"),
        ("two.inp", CAE.replace("*End Part", "*End Part\n*Part, name=B\n*End Part"), "assembly"),
        ("grown.inp", CAE.replace("*End Part", "*Elgen\n1, 5\n*End Part"), "ELGEN"),
        ("cohesive.inp", CAE.replace("DC2D3", "COH2D4"), "COH2D4"),
        ("local.nas", NASTRAN.replace("GRID\t2\t", "GRID\t2\t7"), "coordinate systems"),
        ("included.nas", NASTRAN.replace("$ a comment", "INCLUDE 'more.bdf'"), "INCLUDE"),
        ("long.nas", NASTRAN.replace("CTRIA3,", "CTRIA3*,"), r"CTRIA3\*"),
        ("zones.su2", b"NZONE= 2\n" + contents_of("bar2.su2"), "zones"),
        ("curved.mesh", contents_of("bar2.mesh").replace(b"Triangles", b"TrianglesP2"), "TrianglesP2"),
        ("pentagon.off", f"OFF 6 1 0\n{rows(SPATIAL)}5 0 1 2 5 3\n", "polygon"),
        ("part.msh", contents_of("part_1.msh"), "1 of its 3 partitions"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_unsupported_features_are_named(name, contents, feature, folder):
    with pytest.raises(landau.MeshError, match=f"{feature}.*does not support"):
        landau.read_mesh(written(folder, name, contents))


def test_several_meshes_in_one_file_are_refused(folder):
    with h5py.File(written(folder, "two.med", contents_of("bar3.med")), "r+") as file:
        file.copy(next(iter(file["ENS_MAA"].values())), "ENS_MAA/other")
    with pytest.raises(landau.MeshError, match="several meshes"):
        landau.read_mesh(folder / "two.med")


def test_a_missing_package_is_no_damage(folder, monkeypatch):
    written(folder, "vtkmodules.py", "raise ModuleNotFoundError(\"No module named 'vtkmodules'\")")
    monkeypatch.setenv("PYTHONPATH", str(folder))
    with pytest.raises(landau.MeshError, match="needs the Python package vtk"):
        landau.read_mesh(SAMPLES / "bar2.vtk")
    path = written(folder, "bar.h5m", "x")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(landau.MeshError, match="needs the Python package h5py"):
        landau.read_mesh(path)


SPLIT = meshio.Mesh(SPATIAL[[*range(6), 1, 4]], [("triangle", [[0, 1, 4], [0, 4, 3], [6, 2, 5], [6, 5, 7]])])
OUTLINE = meshio.Mesh(
    SPATIAL, [("line", LINES[:6])], cell_data=dict.fromkeys(["gmsh:physical", "gmsh:geometrical"], [SIDES[:6]])
)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "contents", "message", "volume", "parts"),
    [
        ("seam.obj", SPLIT, "2 of its nodes coincide.*merged", 3, 1),
        ("slit.mesh", SPLIT, "2 of its nodes coincide.*kept apart", 3, 2),
        ("outline.msh", OUTLINE, "only the outline", 8, 1),
        ("other.xml", meshio.Mesh(POINTS, [("triangle", CELLS)]), "tags .* unchecked", 3, 1),
        ("stray.mesh", meshio.Mesh(POINTS, [("triangle", CELLS), ("line", [[0, 5]])]), "no side of any cell", 3, 1),
        ("short.inp", contents_of("bar2.inp")[:-3], "middle of a line", 3, 1),
        ("short.off", BY_HAND["bar.off"][0][:-1], "middle of a line", 3, 1),
        ("short.nas", NASTRAN.replace("ENDDATA", ""), "no ENDDATA", 3, 1),
        ("short.obj", BY_HAND["bar.obj"][0].partition("g right")[0], "may be truncated", 1, 1),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 14 else "",
)
def test_doubtful_files_open_with_a_warning(name, contents, message, volume, parts, folder):
    with pytest.warns(UserWarning, match=message):
        graph = graph_of(landau.read_mesh(written(folder, name, contents)))
    assert (graph.volume, graph.parts.count) == (pytest.approx(volume), parts)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["triangles", "tetrahedra", "quadrilaterals", "interval", "hexahedra", "sphere"])
def test_our_own_output_is_one_connected_mesh(kind, folder):
    mesh = make(kind, 3)
    rho = landau.cell_average(1, mesh)
    stepper = landau.Stepper(landau.Model(), landau.FirstOrder(), fd.Constant(0.0), fd.Constant(0.1), rho)
    stepper.run(0.1, callbacks=landau.WriteVTK(folder / "run.pvd", every=0.1))
    WORLD.barrier()
    frame = "run/run_1.pvtu" if WORLD.size > 1 else "run/run_1.vtu"
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        again = landau.read_mesh(folder / (frame if kind == "triangles" else "run.pvd"))
    assert graph_of(again).parts.count == 1 and again.geometric_dimension == mesh.geometric_dimension
    np.testing.assert_allclose(np.sort(volumes(again)), np.sort(volumes(mesh)), rtol=1e-12)
    assert again.coordinates.function_space().dim() == mesh.coordinates.function_space().dim()
