"""Means over exterior facets, for boundary data that one point would misrepresent."""

import numpy as np

from ..geometry import Graph
from ..geometry.cells import Cells
from ..geometry.shapes import shape_with
from ..support import Array, sum_into
from .averages import Evaluation
from .bound import BoundProgram
from .cutting import Simplices
from .refinement import Refiner, in_canonical_order, is_rough, roughness

_DEGREE = 5  # the least at which the null rules tell rough data from a linear function
_ROUND_OFF = 1e-13  # of a function that vanishes on a facet, relative to its value in the cell


def facet_means(program: BoundProgram, graph: Graph, faces: Array) -> tuple[Array, Array]:
    """Among the marked boundary faces, those on whose facet F the data jumps or is not resolved; and ∫_F f / |F|."""
    if graph.dimension == 1 or program.is_cellwise_constant:
        return np.zeros(len(faces), bool), np.zeros(len(faces))
    facets, evaluation = graph.exterior_facets, Evaluation(program, graph.cells)

    def evaluate(owners: Array, points: Array, wanted: list[int] | None) -> list[Array]:
        return evaluation.at(facets.hosts[owners], points, wanted, facets.normals[owners, None])

    refiner, count = Refiner(graph.comm, program, evaluate, graph.dimension - 1, _DEGREE, None), len(facets.hosts)
    is_wanted = np.isin(facets.owners, facets.of_faces[faces])
    owners, vertices = simplices = in_canonical_order(Simplices(facets.owners, facets.simplices).select(is_wanted))
    simplex = shape_with((graph.dimension - 1,))
    points = Cells(simplex, vertices).positions(simplex.quadrature(_DEGREE)[0])
    with np.errstate(invalid="ignore", over="ignore"):
        values, near = evaluate(owners, points, None)[0], refiner.near_jumps(owners, vertices)
        is_open = is_rough(graph.comm, roughness(simplex, _DEGREE, values), np.abs(values).mean(axis=1)) & ~near
        inside = evaluate(owners, graph.cells.vertices[facets.hosts[owners]].mean(axis=1, keepdims=True), None)[0]
        is_noise = (np.abs(values) < _ROUND_OFF * np.abs(np.nan_to_num(inside, posinf=0, neginf=0))).all(axis=1)
        is_open = (is_open | program.has_macro_elements) & ~is_noise | refiner.hides_feature(owners, points)
        is_near, is_open = (sum_into(owners, flags, count) > 0 for flags in (near, is_open))
        is_special, means = is_near | is_open, np.zeros(count)
        means[is_special] = refiner.means(lambda chosen: simplices.select(np.isin(owners, chosen)), is_near, is_open)
    return is_special[facets.of_faces] & faces, means[facets.of_faces]
