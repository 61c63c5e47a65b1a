"""``limit_positivity``, and the limiter's derivative. For fixed sets it is smooth: with x = scale × c in one set,

    y = θ (x − m) / scale,    θ = s / (s − m W),    s = Σ w x,    W = Σ w,    m = min x.

Where several cells have the least value, as in a symmetric state, each has an equal share in m.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import firedrake
import numpy as np
from pyadjoint import annotate_tape

from ..geometry import Graph, graph_of
from ..geometry.density import mesh_of
from ..stepping.limiter import LimiterReport, is_non_negative, limited, require_weighting, sets_of
from ..support import Array, sum_into, total
from ..tape.block import Program, Shared
from ..tape.operations import Direction, Operation, Point

_TIE = 1e-9


@dataclass(eq=False)
class Limiter(Operation):
    """Its sets are grown afresh, so that a replay is non-negative."""

    inputs: Sequence[Operation]
    apply: Callable[[Array], Array]
    blocks: Sequence[tuple[Graph, slice, Array | bool]]  # with a mask of the cells that it acts on
    weighting: str

    def value(self, *inputs: Array) -> Array:
        return self.apply(*inputs)

    def _product(self, point: Point, vector: Array, is_transposed: bool) -> Array:
        result = vector.copy()
        for graph, block, mask in self.blocks:
            values = mask * point.inputs[0][block]
            result[block] = _derivative(graph, values, self.weighting, vector[block], is_transposed)
        return result

    def tangent(self, point: Point, direction: Direction) -> Array:
        return self._product(point, direction.inputs[0], False)

    def adjoint(self, point: Point, seed: Array, gradients: dict[object, Array]) -> tuple[Sequence[Array], Array]:
        return [self._product(point, seed, True)], seed


def _derivative(graph: Graph, values: Array, weighting: str, vector: Array, is_transposed: bool) -> Array:
    cells, labels, shared = sets_of(graph, values, weighting)
    count, result = max(labels.max(initial=-1) + 1, shared), vector.copy()

    def sums(terms: Array) -> Array:
        """Over each cell's set."""
        found = sum_into(labels, terms, count)
        found[:shared] = total(graph.comm, found[:shared])
        return found[labels]

    volumes, ones = graph.volumes[cells], np.ones(len(cells))
    scales, weights = (ones, volumes) if weighting == "volume" else (volumes, ones)
    x, minima = scales * values[cells], np.zeros(count)
    np.minimum.at(minima, labels, x)
    minima[:shared] = np.min(graph.comm.allgather(minima[:shared]), axis=0)
    least, mass, size = minima[labels], sums(weights * x), sums(weights)
    shares = 1.0 * (x <= least * (1 - _TIE))
    shares, span = shares / sums(shares), mass - least * size
    theta = mass / span
    by_mass, by_least = -(x - least) * least * size / span**2, (x - least) * mass * size / span**2 - theta
    if is_transposed:
        seed = vector[cells] / scales
        result[cells] = scales * (theta * seed + weights * sums(by_mass * seed) + shares * sums(by_least * seed))
    else:
        change = scales * vector[cells]
        result[cells] = (theta * change + by_mass * sums(weights * change) + by_least * sums(shares * change)) / scales
    return result


def limit_positivity(rho: firedrake.Function, *, weighting: str | None = "volume") -> LimiterReport:
    """Make a DG0 function non-negative in place, and keep its mass.

    Around each negative cell a set of cells grows until its mean c̄ is positive. Its values are then scaled about
    that mean: c ← θ c + (1 − θ) c̄, with θ = c̄ / (c̄ − min c).

    Parameters
    ----------
    rho
        A scalar DG0 function.
    weighting
        ``"volume"`` scales densities about their volume-weighted mean, and makes no new maximum.
        ``"paper"`` scales the cells' masses about their plain mean.

    Returns
    -------
    LimiterReport

    Raises
    ------
    PositivityError
        If a connected part of the mesh has negative mass.

    Examples
    --------
    >>> rho = cell_average(cos(2 * pi * SpatialCoordinate(mesh)[0]) + 0.9, mesh)
    >>> moved = limit_positivity(rho).mass_moved
    """
    require_weighting(weighting := weighting or "volume")
    mesh, given = mesh_of(rho), rho.dat.data_ro.copy()
    if is_non_negative(mesh.comm, given) and not annotate_tape():
        return LimiterReport()
    graph = graph_of(mesh)
    values, report = limited(graph, given, weighting)
    if program := Program(Shared(mesh)) if annotate_tape() else None:
        inputs, blocks = [program.input([rho], given)], [(graph, slice(None), True)]
        limiter = program.add(Limiter(inputs, lambda new: limited(graph, new, weighting)[0], blocks, weighting), values)
    rho.dat.data_wo[:] = values
    if program:
        program.close([(limiter, [rho])])
    return report
