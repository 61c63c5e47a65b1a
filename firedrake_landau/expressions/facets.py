"""Means over exterior facets, for boundary data that one point would misrepresent."""

import numpy as np

from ..geometry import Graph
from ..geometry.cells import Cells
from ..geometry.shapes import shape_with
from ..support.arrays import Array, sum_into
from .averages import Evaluation
from .bound import BoundProgram
from .cutting import Simplices
from .refinement import Refiner, canonical_order, is_rough, is_steep, roughness

_DEGREE = 5


def facet_means(program: BoundProgram, graph: Graph, pieces: Array) -> tuple[Array, Array]:
    """Of these pieces, a mask of those on whose facet the data jumps or is not resolved; and that facet's mean."""
    if graph.dimension == 1 or program.is_cellwise_constant:
        return np.zeros(len(pieces), bool), np.zeros(len(pieces))
    facets, evaluation = graph.exterior_facets, Evaluation(program, graph.cells)

    def evaluate(owners: Array, points: Array, wanted: list[int] | None) -> list[Array]:
        return evaluation.at(facets.hosts[owners], points, wanted, facets.normals[owners, None])

    refiner, count = Refiner(graph.comm, program, evaluate, graph.dimension - 1, _DEGREE, None), len(facets.hosts)
    owners, vertices = Simplices(facets.owners, facets.simplices).select(
        np.isin(facets.owners, facets.of_faces[pieces])
    )
    vertices = np.take_along_axis(vertices, canonical_order(vertices)[:, :, None], axis=1)
    simplex = shape_with((graph.dimension - 1,))
    points = Cells(simplex, vertices).positions(simplex.quadrature(_DEGREE)[0])
    with np.errstate(invalid="ignore", over="ignore"):
        values, near = evaluate(owners, points, None)[0], refiner.near_jumps(owners, vertices)
        is_open = is_rough(graph.comm, roughness(simplex, _DEGREE, values), np.abs(values).mean(axis=1)) & ~near
        if steps := [step for step, _ in program.steep_steps()]:
            is_open |= is_steep(program, evaluate(owners, points, steps))
        is_near, is_open = (sum_into(owners, flags, count) > 0 for flags in (near, is_open))
        chosen, means = np.flatnonzero(is_near | is_open), np.zeros(count)
        simplices = Simplices(owners, vertices)
        means[chosen] = refiner.means(
            chosen, lambda own: simplices.select(np.isin(owners, own)), is_near[chosen], is_open[chosen]
        )
    return (is_near | is_open)[facets.of_faces] & pieces, means[facets.of_faces]
