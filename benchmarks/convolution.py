"""One product with the log kernel on 250,000 Gmsh triangles, beside Htool's hierarchical matrices."""

import numpy as np
from common import child, gmsh_box, seconds

TOLERANCE = 1e-6
MESHES = {"quasi-uniform": "1", "graded": "0.02 + 1.9 * Sqrt(x^2 + y^2)"}
# Htool's admissibility and leaf size; 100 was faster than 10. Its symmetric storage and recompression are always on.
SETTINGS = [(100, 64)]


def problem(path):
    import firedrake as fd

    from firedrake_landau.geometry import graph_of

    mesh = fd.Mesh(path)
    graph = graph_of(mesh)
    return mesh, graph, np.random.default_rng(0).random(graph.size)


def block(graph, rows, columns):
    x, y = graph.centroids[rows], graph.centroids[columns]
    squares = (x[:, :1] - y[:, 0]) ** 2 + (x[:, 1:] - y[:, 1]) ** 2
    return np.log(np.where(squares > 0, squares, graph.volumes[rows, None] / np.pi / np.e)) / (4 * np.pi)


def error(graph, density, values):
    rows = np.random.default_rng(1).choice(graph.size, 100)
    exact = np.array([block(graph, [row], slice(None))[0] @ (graph.volumes * density) for row in rows])
    return float(np.abs(values[rows] - exact).max() / np.abs(exact).max())


def ours(path):
    import firedrake as fd

    import firedrake_landau as landau

    mesh, graph, density = problem(path)
    rho, made = fd.Function(fd.FunctionSpace(mesh, "DG", 0), val=density), []
    set_up = seconds(lambda: made.append(landau.Convolution(landau.kernels.Newtonian(), mesh, TOLERANCE)))
    product = seconds(lambda: made[0].apply(rho), 15)
    grading = graph.volumes.max() / graph.volumes.min()
    return (
        product,
        set_up,
        error(graph, density, made[0].apply(rho).dat.data_ro),
        made[0].bytes / graph.size,
        graph.size,
        grading,
    )


def htool(path, admissibility, leaf_size):
    import Htool

    _, graph, density = problem(path)

    class Generator(Htool.VirtualGenerator):
        def build_submatrix(self, rows, columns, matrix):
            matrix[:] = block(graph, rows, columns)

    builder = Htool.ClusterTreeBuilder()
    builder.set_maximal_leaf_size(leaf_size)
    tree = builder.create_cluster_tree(np.asfortranarray(graph.centroids.T), 2)
    matrix = Htool.HMatrixTreeBuilder(TOLERANCE, admissibility, "S", "L").build(Generator(), tree, tree)
    Htool.recompression(matrix)
    masses = graph.volumes * density
    return seconds(lambda: matrix * masses, 15), error(graph, density, matrix * masses)


def main():
    for name, size in MESHES.items():
        path = gmsh_box(2, size, 250_000)
        product, set_up, mistake, memory, cells, grading = child(__file__, "ours", path)
        results = {setting: child(__file__, "htool", path, *setting) for setting in SETTINGS}
        best = min(results, key=results.get)
        print(
            f"{name}, {cells} cells, areas {grading:.0f} to 1: {1e3 * product:.0f} ms, "
            f"error {mistake:.0e}, {memory:.0f} bytes a cell, "
            f"set-up {set_up:.1f} s; Htool {1e3 * results[best][0]:.0f} ms with {best}, error {results[best][1]:.0e}; "
            f"ratio {results[best][0] / product:.1f}"
        )
