"""The mass-conserving positivity limiter. limiter.c grows the sets; this joins them across ranks."""

import ctypes
import math
from typing import Any, NamedTuple

import firedrake
import numpy as np
from firedrake.petsc import PETSc

from ..errors import InputError, PositivityError
from ..geometry import Graph, graph_of
from ..geometry.density import mesh_of
from ..geometry.parts import components
from ..support.arrays import Array, sum_into
from ..support.native import Library, library_beside
from ..support.parallel import Delivery, anywhere, gather_all, largest, require, smallest, total

WEIGHTINGS = ("volume", "paper")
_TOTALS = 5  # the numbers in a Totals of limiter.c; the last is a minimum
_LIMITING = PETSc.Log.Event("LandauLimiter")


class LimiterReport(NamedTuple):
    cells_limited: int = 0
    largest_set: int = 0
    mass_moved: float = 0.0


def require_weighting(weighting: str) -> None:
    if weighting not in WEIGHTINGS:
        raise InputError(f"The limiter's weighting must be one of {WEIGHTINGS}, not {weighting!r}.")


def limit_positivity(rho: firedrake.Function, *, weighting: str = "volume") -> LimiterReport:
    """Make a DG0 function non-negative in place, by drawing on the cells around each negative one.

    ``weighting="volume"`` scales densities about their volume-weighted mean, and makes no new
    maximum. ``"paper"`` scales the cells' masses about their plain mean.
    """
    require_weighting(weighting)
    mesh = mesh_of(rho)
    if _is_non_negative(mesh.comm, rho.dat.data_ro):
        return LimiterReport()
    values, report = limited(graph_of(mesh), rho.dat.data_ro, weighting)
    rho.dat.data_wo[:] = values
    return report


def _is_non_negative(comm: Any, values: Array) -> bool:
    """One reduction, which also finds values that are not finite."""
    least = smallest(comm, values.min(initial=0.0) if np.isfinite(values).all() else -math.inf)
    if least == -math.inf:
        raise InputError("The density holds NaN or infinite values.")
    return least >= 0


def limited(graph: Graph, values: Array, weighting: str) -> tuple[Array, LimiterReport]:
    comm = graph.comm
    if _is_non_negative(comm, values):
        return values, LimiterReport()
    with _LIMITING:
        library, values, seeds = library_beside(__file__, comm), values.copy(), np.flatnonzero(values < 0)
        requests = np.empty((len(graph.edges.tails) * (comm.size > 1), 2), np.int64)
        weights = (graph.volumes, None) if weighting == "volume" else (None, graph.volumes)
        sets = library.handle(
            "limiter_create", graph.size, *graph.adjacency, *weights, values, requests, len(seeds), seeds
        )
        require(comm, sets.value, "Out of memory for the limiter.", MemoryError)
        try:
            if comm.size == 1:
                library("limiter_grow_alone", sets)
            else:
                _grow_together(graph, library, sets, requests)
            if (deficit := smallest(comm, library("limiter_deficit", sets, returns=ctypes.c_double))) < 0:
                raise PositivityError(
                    f"A connected part of the mesh has negative total mass ({deficit:.3g}), "
                    f"which no limiter can repair."
                )
            report = np.zeros(3)
            library("limiter_apply", sets, graph.volumes, report)
        finally:
            library("limiter_destroy", sets)
        cells, moved = total(comm, report[:2])
        return values, LimiterReport(int(cells), int(largest(comm, report[2])), float(moved))


def limited_rows(graph: Graph, densities: Array, weighting: str) -> tuple[Array, LimiterReport]:
    """For all species. If nothing is negative, it is the very same array."""
    if _is_non_negative(graph.comm, densities):
        return densities, LimiterReport()
    rows, reports = zip(*(limited(graph, row, weighting) for row in densities))
    cells, sizes, masses = zip(*reports)
    return np.stack(rows), LimiterReport(sum(cells), max(sizes), sum(masses))


def _grow_together(graph: Graph, library: Library, sets: Any, requests: Array) -> None:
    """Only the sets that cross between ranks are known to all. Their names are index × ranks + rank."""
    comm, numbering = graph.comm, graph.halo.numbering
    links = np.zeros((0, 2), np.int64)
    while anywhere(comm, library("limiter_review", sets)):
        ghosts, askers = requests[: library("limiter_grow", sets)].T
        cells = graph.halo.ghosts[ghosts - graph.size]
        asked = Delivery(comm, numbering.owners(cells)).send(np.column_stack([cells, askers * comm.size + comm.rank]))
        holders = asked[:, 0] - numbering.first
        library("limiter_grant", sets, len(holders), holders)
        links = np.vstack([links, gather_all(comm, np.column_stack([asked[:, 1], holders * comm.size + comm.rank]))])
        if len(links):
            links = _share_totals(graph, library, sets, links)


def _share_totals(graph: Graph, library: Library, sets: Any, links: Array) -> Array:
    """Tell each linked set the totals of its whole, and return links that say the same more briefly."""
    comm, names = graph.comm, np.unique(links)
    own = names[names % comm.size == comm.rank]
    roots = own // comm.size
    library("limiter_roots", sets, len(roots), roots)
    links = np.vstack([links, gather_all(comm, np.column_stack([own, roots * comm.size + comm.rank]))])
    names, ends = np.unique(links, return_inverse=True)
    count, wholes = components(len(names), *ends.reshape(-1, 2).T)

    roots = np.unique(roots)
    totals = np.empty((len(roots), _TOTALS))
    library("limiter_own_totals", sets, len(roots), roots, totals)
    root_names = roots * comm.size + comm.rank
    mine = wholes[np.searchsorted(names, root_names)]
    all_names, all_wholes, all_totals = (gather_all(comm, rows) for rows in (root_names, mine, totals))
    least = np.zeros(count)
    np.minimum.at(least, all_wholes, all_totals[:, -1])
    combined = np.column_stack([*(sum_into(all_wholes, column, count) for column in all_totals[:, :-1].T), least])
    library("limiter_set_whole_totals", sets, len(roots), roots, combined[mine])
    return np.column_stack([all_names, all_names[np.unique(all_wholes, return_index=True)[1]][all_wholes]])
