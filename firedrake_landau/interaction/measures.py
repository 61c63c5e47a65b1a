"""Fundamental measure theory on a uniform grid: F = ∫ Φ(n) dx, for the weighted densities n_α = Σ_i ω_αi ∗ ρ_i.

A core of radius R has as weights its ball, and its surface times 1, the normal e, or e ⊗ e. They give the packing
fraction η, the number n₀, the surface s, the vector v and the tensor t. A prime marks a weight over 4πR.

    rods      Φ = −n₀ log(1 − η)
    discs     Φ = −n₀ log(1 − η) + (19 s² − 5 v·v − 14 t:t) / (48π (1 − η))
    spheres   Φ = −n₀ log(1 − η) + (s′ s − v′·v) / (1 − η) + (s³ − 3 s v·v) / (24π (1 − η)²)

Each n is the cell average for a density that is constant in each cell, so its stencil is ω against the hat functions of
the grid. The cores reach through walls, so the grid is padded by a radius beyond them.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, reduce

import numpy as np
import ufl
from scipy import fft
from ufl.core.expr import Expr

from ..errors import DomainError, InputError
from ..expressions.program import Program
from ..expressions.symbolic import derivative, symbol
from ..geometry import Graph
from ..support import Array, everywhere, largest, sum_into, total
from ..support.parallel import Fetch, bounding_box
from .fft import Slabs
from .singularity import SPHERES

_ON_GRID = 1e-7  # of a cell, for the round-off of its vertices
_POINTS, _POINTS_A_CELL = 2**18, 8  # A core's surface gets at least so many, and along an angle so many for each cell.


def _surface_rule(dimension: int, axes: int, cells: float) -> tuple[Array, Array]:
    """Normals and weights on the unit sphere, for integrands that vary along so many axes."""
    if dimension == 1:
        return np.array([[1.0], [-1.0]]), np.ones(2)
    angles = min(dimension - 1, axes)
    count = 4 * math.ceil(max(_POINTS ** (1 / angles), _POINTS_A_CELL * cells) / 4)
    turns = 2 * np.pi * (np.arange(count) + 0.5) / count if angles == dimension - 1 else np.zeros(1)
    normals = np.column_stack([np.cos(turns), np.sin(turns)])
    if dimension == 3:  # The area is uniform in the height, along which two-point Gauss rules are exact for the volume.
        panels = count // 2
        heights = (np.arange(1 - panels, panels, 2)[:, None] + np.array([-1, 1]) / 3**0.5).ravel() / panels
        rings = np.sqrt(1 - heights**2)[:, None, None] * normals
        normals = np.column_stack([heights.repeat(len(turns)), rings.reshape(-1, 2)])
    return normals, np.full(len(normals), SPHERES[dimension] / len(normals))


def _scattered(points: Array, weights: Array, reach: Array, is_integrated: bool = False) -> Array:
    """Σ weight × Π Λ(point − m) for the hat function Λ, at whole m from −reach to reach.

    If it ``is_integrated``, the first factor is the antiderivative of Λ, which is a sum of quadratic B-splines.
    """
    floors, shape = np.floor(points).astype(int), 2 * reach + 1
    shares = [{0: 1 - t, 1: t} for t in (points - floors).T]
    if is_integrated:
        t = shares[0][1]
        shares[0] = {-1: (1 - t) ** 2 / 2, 0: 0.5 + t * (1 - t), 1: t**2 / 2}
    table = np.zeros(shape)
    for corner in itertools.product(*shares):
        places = np.ravel_multi_index(tuple((floors + reach + corner).T), shape)
        products = math.prod((share[offset] for share, offset in zip(shares, corner)), start=weights)
        table += sum_into(places, products, table.size).reshape(shape)
    return table[::-1].cumsum(axis=0)[::-1] if is_integrated else table


def _stencils(radius: float, dimension: int, spacings: Array, reach: Array) -> Iterator[Array]:
    """For η, n₀, s, v, and then t or the primed weights. Gauss's theorem turns the ball into a surface integral."""
    normals, areas = _surface_rule(dimension, len(spacings), radius / spacings.min())
    normals, areas = normals[:, : len(spacings)].T, areas * radius ** (dimension - 1)
    points = radius * normals.T / spacings
    yield spacings[0] * _scattered(points, areas * normals[0], reach, is_integrated=True)
    surface, *vector = (_scattered(points, areas * factor, reach) for factor in (1, *normals))
    yield surface / areas.sum()
    if dimension > 1:
        yield from (surface, *vector)
    if dimension == 2:
        yield from (_scattered(points, areas * normals[0] * normal, reach) for normal in normals)
    if dimension == 3:
        yield from (each / (4 * np.pi * radius) for each in (surface, *vector))


def _free_energy_density(n: Sequence[Expr], dimension: int, axes: int) -> Expr:
    void, result = 1 - n[0], -n[1] * ufl.ln(1 - n[0])
    if dimension == 1:
        return result
    s, v, rest = n[2], n[3 : 3 + axes], n[3 + axes :]
    squared = sum(each**2 for each in v)
    if dimension == 2:  # The trace of t is s.
        tensor = rest[0] ** 2 + (s - rest[0]) ** 2 + 2 * sum(each**2 for each in rest[1:])
        return result + (19 * s**2 - 5 * squared - 14 * tensor) / (48 * np.pi * void)
    mixed = rest[0] * s - sum(primed * each for primed, each in zip(rest[1:], v))
    return result + mixed / void + (s**3 - 3 * s * squared) / (24 * np.pi * void**2)


def _dot(left: Iterable[Array], right: Iterable[Array]) -> Array:
    return reduce(np.add, map(np.multiply, left, right))


class FundamentalMeasures:
    """It raises ``DomainError`` for densities whose packing fraction reaches one."""

    def __init__(self, graph: Graph, diameters: Sequence[float], dimension: int) -> None:
        self._comm = graph.comm
        self.spacings, indices, counts, is_periodic = _grid_of(graph)
        if dimension < graph.dimension or min(diameters) <= 0:
            raise InputError(
                f"hard_core needs positive diameters, and on this mesh a dimension of {graph.dimension} or more."
            )
        reach = (max(diameters) / 2 / self.spacings).astype(int) + 2
        padded = [fft.next_fast_len(int(size), real=True) for size in counts + 2 * reach]
        self._counts = np.where(is_periodic, counts, padded)
        shape = [*self._counts.tolist(), 1][: max(graph.dimension, 2)]
        self._slabs = Slabs(graph.comm, shape, shape, "hard_core", "Use a coarser grid or more nodes.")
        self._cells = Fetch(self._slabs.numbering, np.ravel_multi_index(tuple(indices.T), self._counts))
        self._spectra = np.array(
            [list(map(self._spectrum, _stencils(size / 2, dimension, self.spacings, reach))) for size in diameters]
        )
        self._symbols = n = [symbol() for _ in self._spectra[0]]
        density = _free_energy_density(n, dimension, graph.dimension)
        first = [derivative(density, each) for each in n]
        second = {(i, j): derivative(first[i], n[j]) for i, j in np.ndindex(len(n), len(n))}
        self._pairs = [pair for pair, entry in second.items() if entry != 0]
        self._density, self._gradient, self._hessian = (
            Program(ufl.as_vector(parts)) for parts in ([density], first, [second[pair] for pair in self._pairs])
        )

    def _spectrum(self, stencil: Array) -> Array:
        """A stencil that is wider than a period wraps around."""
        offsets = np.indices(stencil.shape).reshape(stencil.ndim, -1).T - np.array(stencil.shape) // 2
        numbering = self._slabs.numbering
        places = np.ravel_multi_index(tuple(offsets.T), self._counts, mode="wrap") - numbering.first
        is_here = (places >= 0) & (places < numbering.size)
        return self._slabs.forward(sum_into(places[is_here], stencil.ravel()[is_here], numbering.size))

    def _weighted(self, densities: Sequence[Array]) -> list[Array]:
        """The n_α on this rank's slab."""
        spectra = [self._slabs.forward(self._cells.add(values)) for values in densities]
        return [self._slabs.backward(_dot(weights, spectra)) for weights in self._spectra.swapaxes(0, 1)]

    def _pulled_back(self, values: Sequence[Array]) -> Array:
        """The transpose of ``_weighted``, with one species after the other."""
        spectra = [self._slabs.forward(each).conj() for each in values]
        sums = (_dot(weights, spectra).conj() for weights in self._spectra)
        return np.concatenate([self._cells.get(self._slabs.backward(spectrum)) for spectrum in sums])

    def _checked(self, weighted: list[Array]) -> list[Array]:
        if not (fraction := largest(self._comm, weighted[0])) < 1:
            raise DomainError(f"The hard cores overlap: their packing fraction is {fraction:.4g}, and must be below 1.")
        return weighted

    def _run(self, program: Program, weighted: Sequence[Array]) -> list[Array]:
        values = dict(zip(self._symbols, weighted))
        return program.run([values[source.node] for source in program.inputs])

    def energy(self, densities: Sequence[Array]) -> float:
        (density,) = self._run(self._density, self._checked(self._weighted(densities)))
        return float(total(self._comm, density.sum()) * self.spacings.prod())

    def derivatives(self, densities: Sequence[Array]) -> tuple[Array, Callable[[Array], Array]]:
        """μ_i = Σ_α ω_αi ⋆ ∂Φ/∂n_α, and the product with its own derivative, which is symmetric."""
        weighted = self._checked(self._weighted(densities))
        hessian = cache(lambda: self._run(self._hessian, weighted))

        def product(direction: Array) -> Array:
            changes, results = self._weighted(np.split(direction, len(densities))), np.zeros(np.shape(weighted))
            for (i, j), entry in zip(self._pairs, hessian()):
                results[i] += entry * changes[j]
            return self._pulled_back(list(results))

        return self._pulled_back(self._run(self._gradient, weighted)), product


def _grid_of(graph: Graph) -> tuple[Array, Array, Array, Array]:
    """The spacings, each cell's indices, and by axis the number of cells and whether there is a period."""
    comm, vertices = graph.comm, graph.cells.vertices
    widths, (low, high) = np.ptp(vertices, axis=1), bounding_box(comm, graph.centroids)
    spacings = total(comm, widths.sum(axis=0)) / graph.global_size
    with np.errstate(all="ignore"):  # A straight boundary has no width.
        places, periods = (graph.centroids - low) / spacings, np.abs(graph.periods).sum(axis=0) / spacings
        gaps = widths / spacings - 1, places - np.rint(places), graph.volumes / spacings.prod() - 1
    is_grid = graph.cells.is_flat and not graph.symmetry and np.count_nonzero(periods) == len(graph.periods)
    if not everywhere(comm, is_grid and all((np.abs(gap) < _ON_GRID).all() for gap in gaps)):
        raise InputError(
            "hard_core needs a uniform grid of intervals, rectangles or boxes along the axes, without a symmetry. "
            "Use, for example, RectangleMesh(..., quadrilateral=True)."
        )
    counts = np.rint(np.where(periods > 0, periods, (high - low) / spacings + 1)).astype(int)
    return spacings, np.rint(places).astype(int) % counts, counts, periods > 0
