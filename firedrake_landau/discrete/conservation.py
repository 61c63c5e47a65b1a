"""Finding the sums of masses that no unknown can change, in each connected part of the mesh.

Σ c_s mass_s is such a sum if c is orthogonal to the factors of every source that densities share, and cancels the
derivatives of all their other gains, cell by cell and face by face. So a source that matches a sink counts however it
is written. A sum that passes only at this one state does a step no harm: its balance is true anyway.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..support import EPSILON, TINY, Array, sum_into, total
from ..support.duals import Columns, Dual, Values, as_dual
from .balance import Balance
from .system import System
from .unknowns import Density

_ROUND_OFF = 32 * EPSILON
_UNDERFLOW = 1e-280  # Smaller derivatives have lost digits, and say nothing.
_PIVOT_SHARE = 0.1  # A pivot in which more has cancelled than this, beside the best, would magnify round-off.


class Conserved(NamedTuple):
    part: int
    weights: Array  # of the densities
    source: float  # the rate at which the sum changes all the same
    source_magnitude: float
    pivot: int  # the density that appears in no other sum


def _parts_of(labels: Array | None, places: Array) -> Array:
    """Without labels there is only one part."""
    return np.zeros_like(places) if labels is None else labels[places]


def _derivative_rows(gains: Sequence[Sequence[Values]], labels: Array | None) -> list[tuple[Array, Array]]:
    """Rows with each density's derivative by one unknown in one cell or face, and their parts."""
    tables: dict[Columns, Array] = {}
    for position, terms in enumerate(gains):
        for columns, weights in (entry for term in terms for entry in as_dual(term).derivatives.items()):
            # NumPy is slow along short axes, so that of the densities comes first.
            sums, magnitudes = tables.setdefault(columns, np.zeros((2, len(gains), *weights.shape)))
            sums[position] += weights
            magnitudes[position] += np.abs(weights)
    found = []
    for sums, magnitudes in tables.values():
        table = sums * (np.abs(sums) > _ROUND_OFF * magnitudes)
        places = np.flatnonzero(table.any(axis=0) & ~((table != 0) & (np.abs(table) < _UNDERFLOW)).any(axis=0))
        rows = table.reshape(len(gains), table[0].size).take(places, axis=1).T
        found.append((rows, _parts_of(labels, places // max(table.shape[-1], 1))))
    return found


def _null_space(rows: Array, sizes: Array) -> tuple[dict[int, Array], Array]:
    """A basis in echelon form, by its pivots; and a few of the rows that have the same null space.

    In this Gaussian elimination a number is zero if it is the round-off of its own terms, so no unit plays a part.
    Each row eliminates the density that it would exhaust first, so that a trace species keeps a sum of its own.
    """
    basis, pivots, used = np.eye(len(sizes)), np.arange(len(sizes)), []
    while len(basis) and len(rows):
        products = rows @ basis.T
        shares = np.abs(products) / np.maximum(np.abs(rows) @ np.abs(basis.T), TINY)
        if shares.max() <= _ROUND_OFF:
            break
        used.append(best := int(shares.argmax()) // len(basis))
        products = np.where(shares[best] > _ROUND_OFF, products[best], 0.0)
        candidates = np.flatnonzero(shares[best] >= _PIVOT_SHARE * shares[best].max())
        gone = candidates[np.argmin(np.log(sizes[pivots[candidates]] + TINY) - np.log(np.abs(products[candidates])))]
        change = np.outer(products / products[gone], basis[gone])
        basis = np.where(np.abs(basis - change) > _ROUND_OFF * np.abs(change), basis - change, 0.0)
        basis, pivots = np.delete(basis, gone, axis=0), np.delete(pivots, gone)
    return dict(zip(pivots, basis)), rows[used]


def conserved_sums(system: System, balances: Mapping[Density, Balance], masses: Array) -> list[Conserved]:
    """``masses`` are by density and part."""
    parts, count = system.parts, len(balances)
    cell_gains, face_gains, shared = zip(*((b.cell_gains, b.face_gains, b.exchanges) for b in balances.values()))
    if not any((*cell_gains, *face_gains, *shared)):
        return [Conserved(part, np.eye(count)[s], 0.0, 0.0, s) for part in range(parts.count) for s in range(count)]

    labels = (parts.labels, system.symbols.places.face_parts) if parts.count > 1 else (None, None)
    found = _derivative_rows(cell_gains, labels[0]) + _derivative_rows(face_gains, labels[1])
    for source in {id(source): source for some in shared for source in some}.values():
        rate, factors = as_dual(source.rate), np.array([source.factors.get(density, 0.0) for density in balances])
        is_active = np.any([rate.value != 0, *(weights.any(axis=1) for weights in rate.derivatives.values())], axis=0)
        active = np.unique(_parts_of(labels[source.on_faces], np.flatnonzero(is_active)))
        found.append((np.tile(factors, (len(active), 1)), active))
    nothing = np.zeros((0, count))
    local_rows = [
        _null_space(
            np.vstack([nothing, *(rows.compress(where == part, axis=0) for rows, where in found)]), masses[:, part]
        )[1]
        for part in range(parts.count)
    ]
    all_rows = system.comm.allgather(local_rows)

    # The sum and the magnitude of the gains without and with derivatives, by density and part.
    sums = np.zeros((2, 2, count, parts.count))
    for gains, where in zip((cell_gains, face_gains), labels):
        for position, gain in ((position, gain) for position, some in enumerate(gains) for gain in some):
            both = as_dual(gain).value, as_dual(gain).magnitude
            sums[int(isinstance(gain, Dual)), :, position] += [_sums(where, side, parts.count) for side in both]
    (fixed, fixed_magnitude), (varying, varying_magnitude) = total(system.comm, sums)

    conserved = []
    for part in range(parts.count):
        for pivot, weights in _null_space(np.vstack([rows[part] for rows in all_rows]), masses[:, part])[0].items():
            gain, magnitude = weights @ fixed[:, part], np.abs(weights) @ fixed_magnitude[:, part]
            noise, rest = _ROUND_OFF * (np.abs(weights) @ varying_magnitude[:, part]), weights @ varying[:, part]
            if abs(rest) > noise:
                gain, magnitude = gain + rest, magnitude + abs(rest)
            conserved.append(Conserved(part, weights, gain * (abs(gain) > _ROUND_OFF * magnitude), magnitude, pivot))
    return conserved


def _sums(labels: Array | None, values: Array, count: int) -> Array:
    # NumPy's own sum is pairwise, and so more accurate.
    return values.sum(keepdims=True) if labels is None else sum_into(labels, values, count)


class Ledger:
    """Remembers masses for as long as the conserved sums agree with them, so that round-off cannot pile up."""

    def __init__(self) -> None:
        self._booked: Array | None = None

    def targets(self, conserved: Sequence[Conserved], masses: Array) -> Array:
        """The masses to conserve, by density and part."""
        booked = self._booked
        if booked is None or any(
            abs(weights @ (masses - booked)[:, part]) > 2 * _ROUND_OFF * (np.abs(weights) @ np.abs(masses[:, part]))
            for part, weights, *_ in conserved
        ):
            self._booked = booked = masses
        return booked
