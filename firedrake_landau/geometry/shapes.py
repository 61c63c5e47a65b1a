"""Reference cells. Each is a product of simplices, numbered as Firedrake numbers it."""

import itertools
from functools import cache, cached_property, reduce

import numpy as np
import ufl
from scipy.special import roots_jacobi

from ..errors import MeshError
from ..support.arrays import Array, row_products

_FACTORS = {"interval": (1,), "triangle": (2,), "tetrahedron": (3,), "quadrilateral": (1, 1), "hexahedron": (1, 1, 1)}


def _simplex_rule(dimension: int, count: int) -> tuple[Array, Array]:
    """A collapsed Gauss-Jacobi rule, exact to degree ``2 count - 1``, whose weights sum to one."""
    points, weights = np.zeros((1, 0)), np.ones(1)
    for axis in range(dimension):
        nodes, node_weights = roots_jacobi(count, axis, 0)
        heights = np.repeat((nodes + 1) / 2, len(points))[:, None]
        points = np.hstack([np.tile(points, (count, 1)) * (1 - heights), heights])
        weights = np.outer(node_weights / node_weights.sum(), weights).ravel()
    return points, weights


def _product(left: Array, right: Array) -> Array:
    return np.hstack([np.repeat(left, len(right), axis=0), np.tile(right, (len(left), 1))])


class Shape:
    def __init__(self, factors: tuple[int, ...]) -> None:
        self.factors = factors
        self.dimension = sum(factors)
        self.is_simplex = len(factors) == 1
        self.is_box = max(factors) == 1
        self.vertices = reduce(_product, [np.vstack([np.zeros(d), np.eye(d)]) for d in factors])
        self.volume = 1 / np.prod([np.prod(np.arange(1, d + 1)) for d in factors])
        numbers = np.arange(len(self.vertices)).reshape([d + 1 for d in factors])
        # An interval's facet i is its vertex i; in other simplices it lies opposite that vertex.
        self.facets = [
            np.delete(numbers, 1 - i if d == 1 else i, axis).ravel()
            for axis, d in enumerate(factors)
            for i in range(d + 1)
        ]

    def basis(self, points: Array) -> Array:
        """The weight of each vertex at each reference point."""
        parts = np.split(points, np.cumsum(self.factors)[:-1], axis=1)
        return row_products(np.column_stack([1 - part.sum(axis=1), part]) for part in parts)

    def gradients(self, points: Array) -> Array:
        """Indexed by point, vertex and reference axis. The basis is linear along each axis."""
        values = self.basis(points)
        return np.stack([self.basis(points + step) - values for step in np.eye(self.dimension)], axis=-1)

    def quadrature(self, degree: int) -> tuple[Array, Array]:
        points, weights = zip(*(_simplex_rule(d, degree // 2 + 1) for d in self.factors))
        return reduce(_product, points), self.volume * reduce(np.kron, weights)

    @cached_property
    def facet_weights(self) -> Array:
        """The weight of each vertex (columns) at the centre of each facet."""
        return np.array([np.eye(len(self.vertices))[facet].mean(axis=0) for facet in self.facets])

    @cached_property
    def subdivision(self) -> "Subdivision":
        return Subdivision(self)


class Subdivision:
    """A cell cut into simplices, so that neighbours cut their common facet in the same way.

    The nodes are the vertices, the centres of four-sided facets and, last, the cell's centre.
    """

    def __init__(self, shape: Shape) -> None:
        self.centres: list[Array] = []
        simplices, facet_of = [], []
        for index, facet in enumerate(shape.facets):
            if len(facet) == 4:
                centre = len(shape.vertices) + len(self.centres)
                self.centres.append(facet)
                new = [[a, b, centre] for a, b in itertools.pairwise(facet[[0, 1, 3, 2, 0]])]
            else:
                new = [list(facet)]
            simplices += new
            facet_of += [index] * len(new)
        self.facet_simplices = np.array(simplices, np.int64)
        self.facet_of = np.array(facet_of, np.int64)
        vertices = np.arange(len(shape.vertices), dtype=np.int64)
        if shape.is_simplex:
            self.simplices = vertices[None]
        else:
            middle = np.full(len(simplices), len(vertices) + len(self.centres))
            self.simplices = np.column_stack([self.facet_simplices, middle])
            self.centres.append(vertices)

    def nodes(self, vertices: Array) -> Array:
        return np.concatenate([vertices, *(mean_of(vertices[:, c])[:, None] for c in self.centres)], axis=1)


def mean_of(vertices: Array) -> Array:
    """The mean over axis 1, the same to the last bit in whatever order the vertices come."""
    return np.sort(vertices, axis=1).sum(axis=1) / vertices.shape[1]


@cache
def shape_with(factors: tuple[int, ...]) -> Shape:
    return Shape(factors)


def shape_of(cell: ufl.AbstractCell) -> Shape:
    names = [part.cellname for part in getattr(cell, "sub_cells", None) or [cell]]
    if not all(name in _FACTORS for name in names):
        raise MeshError(f"Cells of type {cell} are not supported.")
    return shape_with(sum((_FACTORS[name] for name in names), ()))
