"""Integrating over simplices what a fixed rule would get wrong: jumps, and features narrower than a cell."""

import itertools
import warnings
from collections.abc import Callable
from functools import cache

import numpy as np

from ..errors import AccuracyWarning
from ..geometry.cells import Cells, measures
from ..geometry.shapes import Shape, shape_with
from ..support.arrays import Array, chunks, sum_into
from ..support.parallel import Comm, total
from .cutting import Simplices, bisected, cut_at_switches, may_be_cut
from .program import Program

DEFAULT_REFINEMENTS = {1: 16, 2: 3, 3: 1}
_TOLERANCES, _MOST_PIECES, _LEVELS = {1: 1e-6, 2: 1e-6, 3: 1e-4}, 2e5, 40

# For some owners and points in each: the wanted steps of a program, or else its output.
Evaluate = Callable[[Array, Array, list[int] | None], list[Array]]


def canonical_order(vertices: Array) -> Array:
    """An order for each simplex's vertices. Firedrake's own depends on the partition, and would show in results."""
    return np.argsort(vertices @ np.array([0.8191, 0.5257, 0.2293])[: vertices.shape[-1]], axis=1)


@cache
def _null_rules(shape: Shape, degree: int) -> Array:
    """Orthonormal combinations of a rule's values that vanish for polynomials well below its degree."""
    points, weights = shape.quadrature(degree)
    powers = [p for p in itertools.product(range(degree), repeat=shape.dimension) if sum(p) < degree // 2]
    roots = np.sqrt(weights / weights.sum())[:, None]
    return roots * np.linalg.svd(roots * np.prod(points[:, None] ** np.array(powers), axis=-1))[0][:, len(powers) :]


def roughness(shape: Shape, degree: int, values: Array) -> Array:
    """For each row of values at a rule's points, their distance from a low polynomial."""
    return np.abs(values @ _null_rules(shape, degree)).max(axis=1, initial=0.0)


def is_steep(program: Program, arguments: list[Array]) -> Array | bool:
    """Whether an exponential or a smoothed step may have its peak or its front between a row's points."""
    result: Array | bool = False
    for (_, is_exponential), values in zip(program.steep_steps(), arguments):
        spread = np.ptp(values, axis=1)
        distance = -values.max(axis=1) if is_exponential else np.abs(values).min(axis=1)
        result |= (spread > 8) & (distance < spread + 20)
    return result


def mean_size(comm: Comm, sizes: Array) -> float:
    whole, count = total(comm, np.array([np.nan_to_num(sizes, posinf=0.0).sum(), len(sizes)]))
    return float(whole / max(count, 1))


def is_rough(comm: Comm, distances: Array, sizes: Array) -> Array:
    """From ``roughness`` and the mean magnitudes. Far tails do not matter."""
    return distances > 0.03 * sizes + 1e-4 * mean_size(comm, sizes)


class Refiner:
    """Owners are cells or facets. Each is made of some simplices."""

    def __init__(
        self, comm: Comm, program: Program, evaluate: Evaluate, dimension: int, degree: int, refinements: int | None
    ) -> None:
        self._comm, self._program, self._evaluate, self._dimension = comm, program, evaluate, dimension
        self._refinements = DEFAULT_REFINEMENTS[dimension] if refinements is None else refinements
        self._simplex, self._degree = shape_with((dimension,)), degree
        self._steep_steps = [step for step, _ in program.steep_steps()]

    def _switches(self, owners: Array, points: Array) -> Array:
        switches = self._program.switches()
        steps = sorted({step for switch in switches for step in switch})
        values = dict(zip(steps, self._evaluate(owners, points, steps)))
        return np.stack([values[first] - (values[rest[0]] if rest else 0) for first, *rest in switches])

    def near_jumps(self, owners: Array, vertices: Array) -> Array:
        near = np.zeros(len(owners), bool)
        for chunk in chunks(len(owners), 64) if self._program.has_jumps else ():
            near[chunk] = may_be_cut(owners[chunk], vertices[chunk], self._switches)
        return near

    def _rule(self, pieces: Simplices, degree: int, is_judged: bool = False) -> Array:
        """Each piece's integral, that of the magnitude, and if it is judged, a bound on what the rule may miss."""
        points, weights = self._simplex.quadrature(degree)
        results = np.zeros((3, len(pieces.cells)))
        for chunk in chunks(len(pieces.cells), 16 * len(points)):
            owners, vertices = pieces.cells[chunk], pieces.vertices[chunk]
            positions, sizes = (
                Cells(self._simplex, vertices).positions(points),
                measures(vertices[:, 1:] - vertices[:, :1]),
            )
            values = self._evaluate(owners, positions, None)[0]
            results[:2, chunk] = sizes * (np.array([values, np.abs(values)]) @ weights)
            if is_judged:
                # A piece and its halves can share the error of data that varies along one direction only.
                distances = roughness(self._simplex, degree, values) * sizes * self._simplex.volume
                results[2, chunk] = np.where(distances > 0.01 * results[1, chunk], distances, 0.0)
                if self._steep_steps:
                    results[2, chunk][is_steep(self._program, self._evaluate(owners, positions, self._steep_steps))] = (
                        np.inf
                    )
        return results

    def means(
        self,
        owners: Array,
        simplices_of: Callable[[Array], Simplices],
        is_near: Array,
        is_open: Array,
        typical: float = 0.0,
    ) -> Array:
        """Over these owners, in rising order. Those ``is_near`` a jump are cut, and those that are open refined.

        Errors count against an owner's own values, or against ``typical`` ones if those are larger.
        """
        means, errors, sizes = np.zeros((3, len(owners)))
        most = float(np.clip(_MOST_PIECES / max(total(self._comm, int(is_open.sum())), 1), 16, 2e4))
        growth = 2 ** (self._refinements * (self._dimension - 1)) * self._dimension**3 * 27
        for chunk in chunks(len(owners), 2 * growth):
            chosen = owners[chunk]
            hosts, vertices = simplices_of(chosen)
            pieces = Simplices(hosts, np.take_along_axis(vertices, canonical_order(vertices)[:, :, None], axis=1))
            volumes = sum_into(np.searchsorted(chosen, hosts), measures(vertices[:, 1:] - vertices[:, :1]), len(chosen))
            if is_near[chunk].any():
                count = len(self._program.switches())
                is_cut = is_near[chunk][np.searchsorted(chosen, hosts)]
                cut = cut_at_switches(pieces.select(is_cut), self._switches, count, self._refinements * self._dimension)
                pieces = Simplices(*map(np.concatenate, zip(cut, pieces.select(~is_cut))))
            rows = np.searchsorted(chosen, pieces.cells)
            is_plain = ~is_open[chunk][rows]
            plain = self._rule(pieces.select(is_plain), min(self._degree, 5))[0]
            integrals, errors[chunk], sizes[chunk] = self._refined(
                chosen, pieces.select(~is_plain), most, typical * volumes * self._simplex.volume
            )
            means[chunk] = (integrals + sum_into(rows[is_plain], plain, len(chosen))) / (volumes * self._simplex.volume)
        error, size = total(self._comm, np.array([errors.sum(), sizes.sum()]))
        if error > 1e-2 * size + 1e-250:
            message = "Some data varies too fast within cells to be integrated, so its averages may be far off."
            warnings.warn(f"{message} Refine the mesh, or smooth the data.", AccuracyWarning, stacklevel=2)
        return means

    def _refined(self, owners: Array, pieces: Simplices, most: float, floors: Array) -> tuple[Array, Array, Array]:
        """For each owner: the integral, the error that is left, and the integral of the magnitude."""
        degree, count = max(self._degree, 7), len(owners)
        integrals, errors, sizes = np.zeros((3, count))
        wholes = self._rule(pieces, degree)[0]
        for level in range(_LEVELS * self._dimension, 0, -1):
            if not len(wholes):
                break
            rows, halves = np.searchsorted(owners, pieces.cells), bisected(pieces)
            parts, gross, doubts = self._rule(halves, degree, True).reshape(3, 2, -1)
            gaps, known = np.abs(parts.sum(axis=0) - wholes), sizes + sum_into(rows, gross.sum(axis=0), count)
            is_open = (
                np.maximum(gaps, doubts.sum(axis=0) / 10)
                > _TOLERANCES[self._dimension] * (known + floors)[rows] + 1e-290
            )
            is_open &= (2 * sum_into(rows, is_open, count)[rows] <= most) & (level > 1)
            for sums, values in ((integrals, parts.sum(axis=0)), (errors, gaps), (sizes, gross.sum(axis=0))):
                sums += sum_into(rows[~is_open], values[~is_open], count)
            pieces, wholes = halves.select(np.tile(is_open, 2)), parts[:, is_open].ravel()
        return integrals, errors, sizes
