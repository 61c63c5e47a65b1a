"""Finding the sums of masses that no density or field can change, in each connected part of the mesh.

The sum Σ c_s mass_s is one if c cancels every slope of the sources, sinks and boundary fluxes, cell by cell and
piece by piece. The slopes decide, not the way the model is written, so a ``source`` that matches a ``decay`` counts
just as a ``Reaction`` does. A sum that passes only at this one point does a step no harm: its balance is true anyway.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..support.arrays import EPSILON, Array, sum_into
from ..support.duals import Columns, Dual, Values, as_dual
from ..support.parallel import total
from .balance import Balance, Balances
from .system import System

_ROUND_OFF = 32 * EPSILON


class Conserved(NamedTuple):
    part: int
    weights: Array  # of the species
    supply: float  # the rate at which the sum changes all the same
    gross_supply: float
    pivot: int  # the species that appears in no other sum


def _triangle(rows: Array) -> Array:
    """A few rows with the same null space and singular values."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows


def _slopes(gains: Sequence[Sequence[Values]], labels: Array) -> list[tuple[Array, Array]]:
    """Rows with each species' slope by one unknown in one cell or piece, scaled to one; and their parts."""
    tables: dict[Columns, Array] = {}
    for species, terms in enumerate(gains):
        for columns, weights in (item for term in terms for item in as_dual(term).derivatives.items()):
            tables.setdefault(columns, np.zeros((*weights.shape, len(gains))))[..., species] += weights
    found = []
    for table in tables.values():
        sizes = np.abs(table).max(axis=-1)
        places = np.nonzero(sizes > 1e-280)
        found.append((table[places] / sizes[places][:, None], labels[places[0]]))
    return found


def _null_space(rows: Array, sizes: Array) -> list[tuple[int, Array]]:
    """A basis in echelon form, with the largest species first, so that a trace species keeps a sum of its own."""
    _, values, vectors = np.linalg.svd(np.vstack([rows, np.zeros(len(sizes))]))
    basis = vectors[np.sum(values > _ROUND_OFF * values[0]) :]
    if not len(basis):
        return []
    basis[:, np.abs(basis).max(axis=0) < _ROUND_OFF] = 0
    # Sizes only order the species; their true ratios would magnify round-off.
    pivots = linalg.qr(basis * 10.0 ** (np.argsort(np.argsort(sizes)) * 6 / len(sizes)), pivoting=True)[2][: len(basis)]
    basis = np.linalg.solve(basis[:, pivots], basis)
    return list(
        zip(pivots, np.where(np.abs(basis) > _ROUND_OFF * np.abs(basis).max(axis=1, keepdims=True), basis, 0.0))
    )


def conserved_sums(system: System, source: Balances, balances: Sequence[Balance], masses: Array) -> list[Conserved]:
    graph, count = system.graph, len(balances)
    parts, piece_parts = graph.parts, system.places.parts
    if all(species.keeps_mass for species in system.species) and not system.reactions:
        return [Conserved(part, np.eye(count)[s], 0.0, 0.0, s) for part in range(parts.count) for s in range(count)]

    found = _slopes([own.cell_gains for own in balances], parts.labels)
    found += _slopes([own.piece_gains for own in balances], piece_parts)
    for reaction, changes, turnover in source.reactions:
        rate = as_dual(turnover)
        is_active = np.any([rate.value != 0, *(weights.any(axis=1) for weights in rate.derivatives.values())], axis=0)
        active = np.unique((parts.labels if reaction.pieces is None else piece_parts)[is_active])
        found.append((np.tile(changes / (np.abs(changes).max() or 1.0), (len(active), 1)), active))
    nothing = np.zeros((0, count))
    own_rows = [
        _triangle(np.vstack([nothing, *(rows[labels == part] for rows, labels in found)]))
        for part in range(parts.count)
    ]
    all_rows = graph.comm.allgather(own_rows)

    # The sum and the gross of terms with and without state, by species and part.
    sums = np.zeros((2, 2, count, parts.count))
    for species, own in enumerate(balances):
        for terms, labels in ((own.cell_gains, parts.labels), (own.piece_gains, piece_parts)):
            for term in terms:
                both = as_dual(term).value, as_dual(term).magnitude
                sums[int(isinstance(term, Dual)), :, species] += [_sums(labels, side, parts.count) for side in both]
    (fixed, fixed_gross), (live, live_gross) = total(graph.comm, sums)

    conserved = []
    for part in range(parts.count):
        for pivot, weights in _null_space(np.vstack([rows[part] for rows in all_rows]), masses[:, part]):
            supply, gross = weights @ fixed[:, part], np.abs(weights) @ fixed_gross[:, part]
            noise, made = _ROUND_OFF * (np.abs(weights) @ live_gross[:, part]), weights @ live[:, part]
            if abs(made) > noise:
                supply, gross = supply + made, gross + abs(made)
            conserved.append(Conserved(part, weights, supply * (abs(supply) > _ROUND_OFF * gross), gross, pivot))
    return conserved


def _sums(labels: Array, values: Array, count: int) -> Array:
    # NumPy's own sum is pairwise, and so more accurate.
    return values.sum(keepdims=True) if count == 1 else sum_into(labels, values, count)


class Ledger:
    """Remembers masses for as long as the conserved sums agree with them, so that round-off cannot pile up."""

    def __init__(self) -> None:
        self._booked: Array | None = None

    def targets(self, conserved: Sequence[Conserved], masses: Array) -> Array:
        """The masses to conserve, by species and part."""
        booked = self._booked
        if booked is None or any(
            abs(weights @ (masses - booked)[:, part]) > 2 * _ROUND_OFF * (np.abs(weights) @ np.abs(masses[:, part]))
            for part, weights, *_ in conserved
        ):
            self._booked = booked = masses
        return booked
