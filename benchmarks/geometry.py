"""The cost of the cell graph, beside Firedrake's cost for the mesh and its DG0 space."""

from common import child, gmsh_box, seconds


def measure(source):
    import firedrake as fd

    from firedrake_landau.geometry import graph_of

    def build(size):
        if isinstance(source, str):
            return fd.Mesh(source)
        return fd.UnitSquareMesh(size, size) if source[0] == 2 else fd.UnitCubeMesh(size, size, size)

    for warm in (fd.UnitSquareMesh(2, 2), fd.UnitCubeMesh(2, 2, 2)):
        graph_of(warm)
    spaces = []
    theirs = seconds(lambda: spaces.append(fd.FunctionSpace(build(source[1]), "DG", 0)))
    return spaces[0].dim(), theirs, seconds(lambda: graph_of(spaces[0].mesh()))


def main():
    cases = {
        "split squares": [(2, 250), (2, 500)],
        "Gmsh triangles": [gmsh_box(2, "1", cells) for cells in (100_000, 500_000)],
        "split cubes": [(3, 16), (3, 26)],
        "Gmsh tetrahedra": [gmsh_box(3, "1", cells) for cells in (40_000, 200_000)],
    }
    for name, sources in cases.items():
        for source in sources:
            cells, theirs, ours = child(__file__, "measure", source)
            print(
                f"{name}, {cells} cells: {ours:.2f} s, {1e6 * ours / cells:.1f} µs a cell, "
                f"{ours / theirs:.2f} times Firedrake's"
            )
