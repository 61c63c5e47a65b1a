"""Solving to a given error, by refining uniformly and extrapolating."""

import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np

from ..discrete.system import Densities
from ..errors import AccuracyWarning, InputError
from ..stepping.limiter import limited_rows
from ..support.arrays import Array
from ..support.internals import Mesh
from .levels import Levels
from .setups import Setup, cell_limit

_MOST_CELLS, _MOST_LEVELS, _TIGHTEST = 1e6, 12, 1e-12
# Halving the cells must divide the change by about four, for second order to be believed.
_SECOND_ORDER = (3.0, 6.0)
# The part of the error that is allowed for the steps. Extrapolation magnifies theirs by up to 5/3.
_IN_TIME, _MAGNIFIED = 0.15, 5 / 3
# Two tolerances that differ by the first number give errors that differ by more than the second.
_LOOSER, _WORSE = 10.0, 4.0


class Solution(NamedTuple):
    rho: Densities  # averages on the given mesh
    error: float  # the estimated relative l1 error, in space and time together
    cells: int  # of the finest mesh
    order: float  # observed in space, before extrapolation; NaN with fewer than three meshes


class _Estimate(NamedTuple):
    averages: Array
    error: float
    order: float = math.nan
    is_rough: bool = False


def solve(setup: Setup, mesh: Mesh, until: float, *, error: float = 1e-4, max_cells: int | None = None) -> Solution:
    """The density at the time ``until``, as averages on ``mesh`` whose relative l1 error is below ``error``.

    ``setup(mesh, t)`` returns ``(model, rho)`` at t = 0 on any mesh. At least two refinements are used, of up to
    ``max_cells`` cells, by default a million for each rank. If the error is not reached, or the solution is too
    rough to extrapolate, there is a warning, and the result has the error that was reached.
    """
    if not 1e-11 <= error < 1 or not 0 <= until < math.inf:
        raise InputError(
            f"error must lie between 1e-11 and 1, and until be a finite time from 0, not {error} and {until}."
        )
    levels = Levels(setup, mesh, until)
    most = cell_limit(max_cells, _MOST_CELLS * mesh.comm.size)
    top = max((level for level in range(_MOST_LEVELS + 1) if levels.cells(level) <= most), default=-1)
    if top < 0:
        raise InputError(f"The mesh already has {levels.cells(0)} cells, more than max_cells.")
    tolerance, in_time = _tolerance_for(levels, 0, max(error / 50, _TIGHTEST), error)
    level = min(2, top)
    while True:
        found = _in_space(levels, [levels.run(own, tolerance).averages for own in range(level + 1)], in_time)
        if level < top and found.error + in_time > error:
            level += 1
            continue
        # Finer meshes may show faster changes, and a rough solution has more of them on each.
        sample = level if found.is_rough else max(level - 2, min(level, 1))
        checked, in_time = _tolerance_for(levels, sample, tolerance, max(error, found.error))
        if checked == tolerance and (level == top or found.error + in_time <= error):
            break
        tolerance = checked
    for caught in {str(own.message): own for own in levels.run(level, tolerance).warnings}.values():
        warnings.warn(caught.message, stacklevel=2)
    reached = found.error + in_time
    if doubts := _doubts(found, reached > error, levels.cells(level)):
        warnings.warn(
            f"{doubts}The error is about {reached:.1e}, and {error:.1e} was asked for.", AccuracyWarning, stacklevel=2
        )
    return Solution(levels.system.as_functions(found.averages), reached, levels.cells(level), found.order)


def _doubts(found: _Estimate, is_short: bool, cells: int) -> str:
    rough = f"The solution is too rough to extrapolate: the observed order is {found.order:.2g}. "
    return rough * found.is_rough + f"max_cells ended the refinement at {cells} cells. " * is_short


def _tolerance_for(levels: Levels, level: int, tolerance: float, error: float) -> tuple[float, float]:
    """One at which the steps stay within their part of the error, and the error that they then add."""
    while True:
        tight, loose = (levels.run(level, own).averages for own in (tolerance, tolerance * _LOOSER))
        in_time = _MAGNIFIED * levels.distance(tight, loose) / (_WORSE - 1)
        if in_time <= _IN_TIME * error or tolerance / _LOOSER < _TIGHTEST:
            return tolerance, in_time
        tolerance /= _LOOSER


def _in_space(levels: Levels, averages: list[Array], noise: float) -> _Estimate:
    """The finest result or its extrapolation, whichever has the smaller error."""
    changes = [levels.distance(*pair) for pair in itertools.pairwise(averages)]
    if len(changes) < 2:
        return _Estimate(averages[-1], 2 * changes[0] if changes else math.inf)
    if max(changes[-2:]) <= 3 * noise + 1e-13:
        return _Estimate(averages[-1], max(changes[-2:]))
    ratio = (changes[-2] + 1e-300) / (changes[-1] + 1e-300)
    # The error of a front depends on where it falls in a cell, and looks regular only by chance.
    is_rough = ratio < _SECOND_ORDER[0] or levels.has_front(averages[-1])
    plain = _Estimate(averages[-1], 1.25 * _remainder(changes, 4.5), math.log2(ratio), is_rough)
    if is_rough or ratio > _SECOND_ORDER[1]:
        return plain
    pairs = list(itertools.pairwise(averages))[-3:]
    raised = [fine + (fine - coarse) / 3 for coarse, fine in pairs]
    if any((levels.graph.parts.sums(levels.graph.volumes * own) < 0).any() for own in raised):
        return plain
    raised = [limited_rows(levels.graph, own, "volume")[0] for own in raised]
    remainder = _remainder([levels.distance(*pair) for pair in itertools.pairwise(raised)], 20)
    return min(plain, _Estimate(raised[-1], remainder, plain.order), key=lambda own: own.error)


def _remainder(changes: list[float], luck: float) -> float:
    """The sum of the changes to come. They are taken to fall more slowly than seen, and at most fourfold."""
    if len(changes) == 1:
        return changes[0]
    seen = (changes[-2] + 1e-300) / (changes[-1] + 1e-300)
    ratio = float(np.clip(min(seen, math.sqrt(2 * seen)), 1.2, 4))
    # A change that has fallen by more than ``luck`` has done so by chance.
    return max(changes[-1], changes[-2] / luck) / (ratio - 1)
