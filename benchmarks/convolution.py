"""One product with the Newtonian kernel: on triangles beside Htool, and on tetrahedra beside FMM3D."""

import numpy as np
from common import child, gmsh_box, seconds

TOLERANCE = 1e-6
MESHES = {"quasi-uniform": "1", "graded": "0.02 + 1.9 * Sqrt(x^2 + y^2)"}
SOLIDS = {"quasi-uniform": "1", "graded": "0.05 + 1.5 * Sqrt(x^2 + y^2 + z^2)"}
# Htool's admissibility and leaf size; 100 was faster than 10. Its symmetric storage and recompression are always on.
SETTING = 100, 64


def problem(path):
    import firedrake as fd

    from firedrake_landau.geometry import graph_of

    mesh = fd.Mesh(path)
    graph = graph_of(mesh)
    return mesh, graph, np.random.default_rng(0).random(graph.size)


def block(graph, rows, columns):
    """On the diagonal, the average over a ball with the cell's volume."""
    x, y = graph.centroids[rows], graph.centroids[columns]
    squares, volumes = sum((a[:, None] - b) ** 2 for a, b in zip(x.T, y.T)), graph.volumes[rows, None]
    if graph.dimension == 2:
        return np.log(np.where(squares > 0, squares, volumes / np.pi / np.e)) / (4 * np.pi)
    return -1 / (4 * np.pi * np.where(squares > 0, np.sqrt(squares), (3 * volumes / (4 * np.pi)) ** (1 / 3) / 1.5))


def error(graph, density, values):
    rows = np.random.default_rng(1).choice(graph.size, 300)
    exact = np.array([block(graph, [row], slice(None))[0] @ (graph.volumes * density) for row in rows])
    return float(np.abs(values[rows] - exact).max() / np.abs(exact).max())


def concentrated_error(graph, apply):
    """The largest in any cell, when all the mass is in one of 20 cells."""
    errors = []
    for cell in np.random.default_rng(2).choice(graph.size, 20):
        exact = block(graph, [cell], slice(None))[0] * graph.volumes[cell]
        errors.append(np.abs(apply(1.0 * (np.arange(graph.size) == cell)) - exact).max() / np.abs(exact).max())
    return float(max(errors))


def ours(path):
    import firedrake as fd

    import firedrake_landau as landau

    mesh, graph, density = problem(path)
    rho, made = fd.Function(fd.FunctionSpace(mesh, "DG", 0), val=density), []
    set_up = seconds(lambda: made.append(landau.Convolution(landau.kernels.Newtonian(), mesh, TOLERANCE)))

    def apply(values):
        return made[0].apply(fd.Function(rho.function_space(), val=values)).dat.data_ro

    return {
        "product": seconds(lambda: made[0].apply(rho), 15),
        "set_up": set_up,
        "error": error(graph, density, apply(density)),
        "concentrated": concentrated_error(graph, apply),
        "memory": made[0].bytes / graph.size,
        "cells": graph.size,
        "grading": graph.volumes.max() / graph.volumes.min(),
    }


def fmm3d(path):
    """At its loosest setting that meets the tolerance for the random density."""
    import fmm3dpy

    _, graph, density = problem(path)
    masses, own = graph.volumes * density, -1.5 / (4 * np.pi) * (3 * graph.volumes / (4 * np.pi)) ** (-1 / 3)
    for setting in 10.0 ** -np.arange(1, 8):

        def product(setting=setting):
            return own * masses - fmm3dpy.lfmm3d(eps=setting, sources=graph.centroids.T, charges=masses, pg=1).pot

        if (mistake := error(graph, density, product())) <= TOLERANCE:
            return seconds(product, 5), mistake, setting


def htool(path):
    import Htool

    admissibility, leaf_size = SETTING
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
    return seconds(lambda: matrix * masses, 15), error(graph, density, matrix * masses), SETTING


def main():
    for dimension, meshes, cells, peer in ((2, MESHES, 250_000, "htool"), (3, SOLIDS, 64_000, "fmm3d")):
        for name, size in meshes.items():
            path = gmsh_box(dimension, size, cells)
            own = child(__file__, "ours", path)
            product, mistake, setting = child(__file__, peer, path, environment={"OMP_NUM_THREADS": "1"})
            print(
                "{}, {cells} cells, sizes {grading:.0f} to 1: {product:.3f} s, error {error:.0e} ({concentrated:.0e} "
                "if concentrated), {memory:.0f} bytes a cell, set-up {set_up:.1f} s; ".format(name, **own)
                + f"{peer} {product:.3f} s with {setting}, error {mistake:.0e}; ratio {product / own['product']:.1f}"
            )
