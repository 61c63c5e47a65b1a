"""Integrating over simplices what a fixed rule would get wrong: jumps, and features narrower than a cell."""

import itertools
import warnings
from collections.abc import Callable
from functools import cache

import numpy as np

from ..errors import AccuracyWarning
from ..geometry.cells import Cells
from ..geometry.shapes import Shape, shape_with
from ..support import Comm, total
from ..support.arrays import Array, chunks, sum_into
from .cutting import Simplices, bisected, cut_at_switches, joined, may_be_cut
from .program import Program

# By dimension, as the cost grows with it: the halvings near a jump, and the relative error of adaptive quadrature.
_REFINEMENTS, _TOLERANCES = {1: 16, 2: 3, 3: 1}, {1: 1e-6, 2: 1e-6, 3: 1e-4}
# Bounds on the work: open simplices in all, their range for one owner, and halvings along each axis.
_MAX_SIMPLICES, _SIMPLICES_AN_OWNER, _MAX_LEVELS = 2e5, (16, 2e4), 40
# Rules are of at most the first degree on the small parts of cut cells, and at least the second when refining.
_CUT_DEGREE, _ADAPTIVE_DEGREE = 5, 7
# A rule cannot follow exp or tanh over a wider range than the first. Beyond the second they are flat: e⁻²⁰ ≈ 2e-9.
_STEEP_RANGE, _FLAT_ARGUMENT = 8, 20
# Data is rough if null rules exceed these shares of its local and its global size. The second ignores far tails.
_ROUGH_SHARE, _TAIL_SHARE = 0.03, 1e-4
# In refinement a null rule counts from this share of the magnitude, and overstates the error by about this factor.
_SUSPECT_SHARE, _PESSIMISM = 0.01, 10
_WARNED_ERROR = 1e-2  # A relative error that is left beyond this would show in any result.
_NO_ERROR, _NO_TOTAL_ERROR = 1e-290, 1e-250  # Near underflow, relative errors mean nothing.
_GENERIC_DIRECTION = np.array([0.8191, 0.5257, 0.2293])  # No edge of a usual mesh is normal to it.

# For some owners and points in each: the wanted steps of a program, or else its output.
Evaluate = Callable[[Array, Array, list[int] | None], list[Array]]


def canonical_order(vertices: Array) -> Array:
    """An order for each simplex's vertices. Firedrake's own depends on the partition, and would show in results."""
    return np.argsort(vertices @ _GENERIC_DIRECTION[: vertices.shape[-1]], axis=1)


def in_canonical_order(simplices: Simplices) -> Simplices:
    order = canonical_order(simplices.vertices)
    return Simplices(simplices.cells, np.take_along_axis(simplices.vertices, order[:, :, None], axis=1))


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
        result |= (spread > _STEEP_RANGE) & (distance < spread + _FLAT_ARGUMENT)
    return result


def mean_size(comm: Comm, sizes: Array) -> float:
    whole, count = total(comm, np.array([np.nan_to_num(sizes, posinf=0.0).sum(), len(sizes)]))
    return float(whole / max(count, 1))


def is_rough(comm: Comm, distances: Array, sizes: Array) -> Array:
    """From ``roughness`` and the mean magnitudes."""
    return distances > _ROUGH_SHARE * sizes + _TAIL_SHARE * mean_size(comm, sizes)


class Refiner:
    """Owners are cells or facets. Each is made of some simplices."""

    def __init__(
        self, comm: Comm, program: Program, evaluate: Evaluate, dimension: int, degree: int, refinements: int | None
    ) -> None:
        self._comm, self._program, self._evaluate, self._dimension = comm, program, evaluate, dimension
        self._refinements = _REFINEMENTS[dimension] if refinements is None else refinements
        self._simplex, self._degree = shape_with((dimension,)), degree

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

    def _rule(self, simplices: Simplices, degree: int, is_judged: bool = False) -> Array:
        """For each simplex: ∫f, ∫|f| and, if it is judged, a bound on what the Gauss rule may miss."""
        points, weights = self._simplex.quadrature(degree)
        results = np.zeros((3, len(simplices.cells)))
        for chunk in chunks(len(simplices.cells), 16 * len(points)):
            chosen = simplices.select(chunk)
            positions, sizes = Cells(self._simplex, chosen.vertices).positions(points), chosen.sizes()
            values = self._evaluate(chosen.cells, positions, None)[0]
            results[:2, chunk] = sizes * (np.array([values, np.abs(values)]) @ weights)
            if is_judged:
                # A simplex and its halves can share the error of data that varies along one direction only.
                distances = roughness(self._simplex, degree, values) * sizes * self._simplex.volume
                bounds = np.where(distances > _SUSPECT_SHARE * results[1, chunk], distances, 0.0)
                results[2, chunk] = np.where(self.hides_feature(chosen.cells, positions), np.inf, bounds)
        return results

    def hides_feature(self, owners: Array, points: Array) -> Array | bool:
        """``is_steep``, for each owner's row of points."""
        steps = [step for step, _ in self._program.steep_steps()]
        return is_steep(self._program, self._evaluate(owners, points, steps)) if steps else False

    def means(
        self, simplices_of: Callable[[Array], Simplices], is_near: Array, is_open: Array, typical: float = 0.0
    ) -> Array:
        """∫f / ∫1 for the owners that are ``is_near`` a jump, which are cut, or open, which are refined; in order.

        Errors count against an owner's values, or against ``typical`` ones if those are larger.
        """
        owners = np.flatnonzero(is_near | is_open)
        means, errors, sizes = np.zeros((3, len(owners)))
        most = float(np.clip(_MAX_SIMPLICES / max(total(self._comm, int(is_open.sum())), 1), *_SIMPLICES_AN_OWNER))
        growth = 2 ** (self._refinements * (self._dimension - 1)) * self._dimension**3 * 27
        for chunk in chunks(len(owners), 2 * growth):
            chosen = owners[chunk]
            simplices = simplices_of(chosen)
            volumes = sum_into(np.searchsorted(chosen, simplices.cells), simplices.sizes(), len(chosen))
            volumes, simplices = volumes * self._simplex.volume, in_canonical_order(simplices)
            if (is_cut := is_near[simplices.cells]).any():
                count, bisections = len(self._program.switches()), self._refinements * self._dimension
                cut = cut_at_switches(simplices.select(is_cut), self._switches, count, bisections)
                simplices = joined([cut, simplices.select(~is_cut)])
            plain, rough = simplices.select(~is_open[simplices.cells]), simplices.select(is_open[simplices.cells])
            parts = self._rule(plain, min(self._degree, _CUT_DEGREE))[0]
            integrals, errors[chunk], sizes[chunk] = self._refined(chosen, rough, most, typical * volumes)
            means[chunk] = (integrals + sum_into(np.searchsorted(chosen, plain.cells), parts, len(chosen))) / volumes
        error, size = total(self._comm, np.array([errors.sum(), sizes.sum()]))
        if error > _WARNED_ERROR * size + _NO_TOTAL_ERROR:
            message = "Some data varies too fast within cells to be integrated, so its averages may be far off."
            warnings.warn(f"{message} Refine the mesh, or smooth the data.", AccuracyWarning, stacklevel=2)
        return means

    def _refined(self, owners: Array, simplices: Simplices, most: float, floors: Array) -> tuple[Array, Array, Array]:
        """Adaptive quadrature: a simplex T is bisected until |Q(T₁) + Q(T₂) − Q(T)| ≤ tolerance × (∫|f| + floor).

        Returns, for each owner: ∫f, the error that is left, and ∫|f|.
        """
        degree, count = max(self._degree, _ADAPTIVE_DEGREE), len(owners)
        integrals, errors, sizes = np.zeros((3, count))
        wholes = self._rule(simplices, degree)[0]
        for level in range(_MAX_LEVELS * self._dimension, 0, -1):
            if not len(wholes):
                break
            rows, halves = np.searchsorted(owners, simplices.cells), bisected(simplices)
            results = self._rule(halves, degree, True).reshape(3, 2, -1)
            finer, magnitudes, bounds = results.sum(axis=1)
            gaps, scales = np.abs(finer - wholes), sizes + sum_into(rows, magnitudes, count) + floors
            is_open = np.maximum(gaps, bounds / _PESSIMISM) > _TOLERANCES[self._dimension] * scales[rows] + _NO_ERROR
            is_open &= (2 * sum_into(rows, is_open, count)[rows] <= most) & (level > 1)
            for sums, values in ((integrals, finer), (errors, gaps), (sizes, magnitudes)):
                sums += sum_into(rows[~is_open], values[~is_open], count)
            simplices, wholes = halves.select(np.tile(is_open, 2)), results[0][:, is_open].ravel()
        return integrals, errors, sizes
