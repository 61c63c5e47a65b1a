"""The mass-conserving positivity limiter. limiter.c grows the sets; this joins them across ranks."""

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..discrete import Densities
from ..errors import InputError, PositivityError
from ..geometry import Graph
from ..geometry.parts import components
from ..support import Array, sum_into
from ..support.native import Library, library_beside
from ..support.parallel import Comm, Delivery, anywhere, gather_all, largest, require, smallest, total

WEIGHTINGS = ("volume", "paper")
_TOTALS = 5  # the numbers in a Totals of limiter.c; the last is a minimum
_LIMITING = PETSc.Log.Event("LandauLimiter")


class LimiterReport(NamedTuple):
    """What the limiter did, on all ranks together.

    Attributes
    ----------
    cells_limited
        The number of cells whose values changed.
    largest_set
        The most cells that were scaled about one mean.
    mass_moved
        Σ |K| |change in ρ_K| / 2.
    """

    cells_limited: int = 0
    largest_set: int = 0
    mass_moved: float = 0.0


def require_weighting(weighting: str) -> None:
    if weighting not in WEIGHTINGS:
        raise InputError(f"The limiter's weighting must be one of {WEIGHTINGS}, not {weighting!r}.")


def is_non_negative(comm: Comm, values: Array) -> bool:
    """One reduction, which also finds values that are not finite."""
    least = smallest(comm, values.min(initial=0.0) if np.isfinite(values).all() else -math.inf)
    if least == -math.inf:
        raise InputError("The density holds NaN or infinite values.")
    return least >= 0


@contextmanager
def _grown(graph: Graph, values: Array, weighting: str) -> Iterator[tuple[Library, ctypes.c_void_p, Array]]:
    """The sets, which may overwrite the values; and pairs of names that say which of them cross between ranks."""
    comm, seeds = graph.comm, np.flatnonzero(values < 0)
    library, requests = (
        library_beside(__file__, comm),
        np.empty((len(graph.edges.tails) * (comm.size > 1), 2), np.int64),
    )
    weights = (graph.volumes, None) if weighting == "volume" else (None, graph.volumes)
    sets = library.handle("limiter_create", graph.size, *graph.adjacency, *weights, values, requests, len(seeds), seeds)
    require(comm, sets.value, "Out of memory for the limiter.", MemoryError)
    try:
        if comm.size == 1:
            library("limiter_grow_alone", sets)
        pairs = _grow_together(graph, library, sets, requests)
        if (deficit := smallest(comm, library("limiter_deficit", sets, returns=ctypes.c_double))) < 0:
            message = f"A connected part of the mesh has negative total mass ({deficit:.3g})"
            raise PositivityError(f"{message}, which no limiter can repair.")
        yield library, sets, pairs
    finally:
        library("limiter_destroy", sets)


def limited(graph: Graph, values: Array, weighting: str) -> tuple[Array, LimiterReport]:
    comm = graph.comm
    if is_non_negative(comm, values):
        return values, LimiterReport()
    values, report = values.copy(), np.zeros(3)
    with _LIMITING, _grown(graph, values, weighting) as (library, sets, _):
        library("limiter_apply", sets, graph.volumes, report)
    cells, moved = total(comm, report[:2])
    return values, LimiterReport(int(cells), int(largest(comm, report[2])), float(moved))


def sets_of(graph: Graph, values: Array, weighting: str) -> tuple[Array, Array, int]:
    """The cells that would be scaled, and the numbers of their sets. So many of the first are common to all ranks."""
    comm, roots = graph.comm, np.empty(graph.size, np.int64)
    with _grown(graph, np.ascontiguousarray(values), weighting) as (library, sets, pairs):
        library("limiter_labels", sets, roots)
    wholes, numbers = np.unique(pairs[:, 1], return_inverse=True)
    labels, is_mine = len(wholes) + np.arange(graph.size), pairs[:, 0] % comm.size == comm.rank
    labels[pairs[is_mine, 0] // comm.size] = numbers[is_mine]
    cells = np.flatnonzero((roots >= 0) & (values != 0))
    return cells, labels[roots[cells]], len(wholes)


def limited_densities(densities: Densities, vector: Array, weighting: str) -> tuple[Array, LimiterReport]:
    """If nothing is negative, it is the very same vector."""
    if is_non_negative(densities.comm, densities.unsigned(vector)):
        return vector, LimiterReport()
    stored = densities.unsigned(vector) * (densities.storage > 0)
    parts, reports = zip(*(limited(d.graph, values, weighting) for d, values in densities.split(stored).items()))
    cells, sizes, masses = zip(*reports)
    # Numbers keep their values. Cells without storage are only guesses for the next solve.
    result = np.concatenate(parts) + np.where(
        densities.unsigned(vector) == vector, np.maximum(vector - stored, 0), vector
    )
    return result, LimiterReport(sum(cells), max(sizes), sum(masses))


def _grow_together(graph: Graph, library: Library, sets: ctypes.c_void_p, requests: Array) -> Array:
    """Only the sets that cross between ranks are known to all. Their names are index × ranks + rank."""
    comm, numbering = graph.comm, graph.halo.numbering
    pairs = np.zeros((0, 2), np.int64)
    while anywhere(comm, library("limiter_review", sets)):
        ghosts, askers = requests[: library("limiter_grow", sets)].T
        cells = graph.halo.ghosts[ghosts - graph.size]
        asked = Delivery(comm, numbering.owners(cells)).send(np.column_stack([cells, askers * comm.size + comm.rank]))
        holders = asked[:, 0] - numbering.first
        library("limiter_grant", sets, len(holders), holders)
        pairs = np.vstack([pairs, gather_all(comm, np.column_stack([asked[:, 1], holders * comm.size + comm.rank]))])
        if len(pairs):
            pairs = _share_totals(graph, library, sets, pairs)
    return pairs


def _share_totals(graph: Graph, library: Library, sets: ctypes.c_void_p, pairs: Array) -> Array:
    """Tell each joined set the totals of its whole, and return pairs that say the same more briefly."""
    comm, names = graph.comm, np.unique(pairs)
    local = names[names % comm.size == comm.rank]
    roots = local // comm.size
    library("limiter_roots", sets, len(roots), roots)
    pairs = np.vstack([pairs, gather_all(comm, np.column_stack([local, roots * comm.size + comm.rank]))])
    names, ends = np.unique(pairs, return_inverse=True)
    count, wholes = components(len(names), *ends.reshape(-1, 2).T)

    roots = np.unique(roots)
    totals = np.empty((len(roots), _TOTALS))
    library("limiter_local_totals", sets, len(roots), roots, totals)
    root_names = roots * comm.size + comm.rank
    mine = wholes[np.searchsorted(names, root_names)]
    all_names, all_wholes, all_totals = (gather_all(comm, rows) for rows in (root_names, mine, totals))
    least = np.zeros(count)
    np.minimum.at(least, all_wholes, all_totals[:, -1])
    combined = np.column_stack([*(sum_into(all_wholes, column, count) for column in all_totals[:, :-1].T), least])
    library("limiter_set_whole_totals", sets, len(roots), roots, combined[mine])
    return np.column_stack([all_names, all_names[np.unique(all_wholes, return_index=True)[1]][all_wholes]])
