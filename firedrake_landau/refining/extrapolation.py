"""Solving to a given error, by refining uniformly and extrapolating."""

import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np
from pyadjoint import annotate_tape

from ..adjoint.calls import listed
from ..adjoint.readings import opaque
from ..discrete import Rho
from ..errors import AccuracyWarning, InputError
from ..stepping.limiter import limited_densities
from ..support import TINY, Array
from ..support.arguments import as_number
from ..support.internals import Mesh
from .levels import Levels
from .setups import Setup, cell_limit

# What a rank can hold, the most refinements, and the tolerance of steps below which round-off takes over.
_MOST_CELLS, _MOST_LEVELS, _TIGHTEST = 1e6, 12, 1e-12
# Halving the cells must divide the change by about four, for second order to be believed.
_SECOND_ORDER = (3.0, 6.0)
# The part of the error that is allowed for the steps. Extrapolation magnifies theirs by up to 5/3.
_IN_TIME, _MAGNIFIED = 0.15, 5 / 3
# Two tolerances that differ by the first number give errors that differ by more than the second.
_LOOSER, _WORSE = 10.0, 4.0
_FIRST_TIGHTENING = 50  # Errors add up over the steps, so their first tolerance is this far below the error.
_NOISE_MARGIN, _ROUND_OFF = 3, 1e-13  # Changes within so many errors in time, or round-off, show no order.
_SAFETY = 1.25  # Roache's factor for an error that is estimated from three meshes
_TRUSTED_RATIOS = 1.2, 4  # Later changes are taken to fall by a factor in this range.
# A change that has fallen by more than these, at second order and after extrapolation, has done so by chance.
_LUCK, _EXTRAPOLATED_LUCK = 4.5, 20


class Solution(NamedTuple):
    rho: Rho  # averages on the given mesh
    error: float  # the estimated relative l1 error, in space and time together
    cells: int  # of the finest mesh
    order: float  # observed in space, before extrapolation; NaN with fewer than three meshes


class _Estimate(NamedTuple):
    averages: Array
    error: float
    order: float = math.nan
    is_rough: bool = False


def solve(
    setup: Setup, mesh: Mesh, until: float, *, error: float | None = 1e-4, max_cells: int | None = None
) -> Solution:
    """The density at a given time, to a given relative l1 error in space and time together.

    The problem is solved on the mesh and on at least two uniform refinements. Where the results converge at second
    order they are improved by Richardson extrapolation, ρ ≈ ρ_h + (ρ_h − ρ_2h) / 3.

    Parameters
    ----------
    setup
        ``setup(mesh, t)`` returns ``(model, rho)`` at t = 0, on any mesh.
    mesh
        The coarsest mesh, on which the result is given as averages.
    until
        The final time.
    error
        The relative l1 error that is wanted.
    max_cells
        The most cells of a refinement, by default a million for each rank.

    Returns
    -------
    Solution
        ``rho``, the ``error`` that was reached, the finest mesh's ``cells`` and the observed ``order``.

    Warns
    -----
    AccuracyWarning
        If the error is not reached, or the solution is too rough to extrapolate.

    Examples
    --------
    >>> def setup(mesh, t):
    ...     x = SpatialCoordinate(mesh)
    ...     return Model(potential=dot(x, x) / 2), cell_average(exp(-dot(x, x)), mesh)
    >>> rho = solve(setup, mesh, until=0.5, error=1e-5).rho
    """
    until, error = as_number(until, "until"), as_number(error, "error", 1e-4)
    if not 1e-11 <= error < 1 or not 0 <= until < math.inf:
        raise InputError(
            f"error must lie between 1e-11 and 1, and until be a finite time from 0, not {error} and {until}."
        )
    levels = Levels(setup, mesh, until)
    most = cell_limit(max_cells, _MOST_CELLS * mesh.comm.size)
    top = max((level for level in range(_MOST_LEVELS + 1) if levels.cells(level) <= most), default=-1)
    if top < 0:
        raise InputError(f"The mesh already has {levels.cells(0)} cells, more than max_cells.")
    tolerance, in_time = _tolerance_for(levels, min(1, top), max(error / _FIRST_TIGHTENING, _TIGHTEST), error)
    level = min(2, top)
    while True:
        found = _in_space(levels, [levels.run(k, tolerance).averages for k in range(level + 1)], in_time)
        if level < top and found.error + in_time > error:
            level += 1
            continue
        # Finer meshes may show faster changes, and a rough solution has more of them on each.
        sample = level if found.is_rough else max(level - 2, min(level, 1))
        checked, in_time = _tolerance_for(levels, sample, tolerance, max(error, found.error))
        if checked == tolerance and (level == top or found.error + in_time <= error):
            break
        tolerance = checked
    for caught in {str(warning.message): warning for warning in levels.run(level, tolerance).warnings}.values():
        warnings.warn(caught.message, stacklevel=2)
    reached = found.error + in_time
    causes = f"The solution is too rough to extrapolate: the observed order is {found.order:.2g}. " * found.is_rough
    causes += f"max_cells ended the refinement at {levels.cells(level)} cells. " * (reached > error)
    if causes:
        message = f"{causes}The error is about {reached:.1e}, and {error:.1e} was asked for."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    rho = levels.system.as_functions(found.averages)
    if annotate_tape():
        opaque(levels.system, levels.start, "solve(), whose meshes change. Use a Stepper").close(listed(rho))
    return Solution(rho, reached, levels.cells(level), found.order)


def _tolerance_for(levels: Levels, level: int, tolerance: float, error: float) -> tuple[float, float]:
    """One at which the steps stay within their part of the error, and the error that they then add."""
    while True:
        tight, loose = (levels.run(level, factor * tolerance).averages for factor in (1, _LOOSER))
        in_time = _MAGNIFIED * levels.system.densities.distance(tight, loose) / (_WORSE - 1)
        if in_time <= _IN_TIME * error or tolerance / _LOOSER < _TIGHTEST:
            return tolerance, in_time
        tolerance /= _LOOSER


def _in_space(levels: Levels, averages: list[Array], noise: float) -> _Estimate:
    """The finest result or Richardson's ρ_h + (ρ_h − ρ_2h) / 3, whichever has the smaller error."""
    changes = [levels.system.densities.distance(*pair) for pair in itertools.pairwise(averages)]
    if len(changes) < 2:
        return _Estimate(averages[-1], 2 * changes[0] if changes else math.inf)
    if max(changes[-2:]) <= _NOISE_MARGIN * noise + _ROUND_OFF:
        return _Estimate(averages[-1], max(changes[-2:]))
    ratio = (changes[-2] + TINY) / (changes[-1] + TINY)
    # The error of a front depends on where it falls in a cell, and looks regular only by chance.
    is_rough = ratio < _SECOND_ORDER[0] or levels.system.densities.have_front(averages[-1])
    plain = _Estimate(averages[-1], _SAFETY * _remainder(changes, _LUCK), math.log2(ratio), is_rough)
    if is_rough or ratio > _SECOND_ORDER[1]:
        return plain
    pairs = list(itertools.pairwise(averages))[-3:]
    raised = [fine + (fine - coarse) / 3 for coarse, fine in pairs]
    if any((levels.system.densities.part_masses(rho) < 0).any() for rho in raised):
        return plain
    raised = [limited_densities(levels.system.densities, rho, "volume")[0] for rho in raised]
    changes = [levels.system.densities.distance(*pair) for pair in itertools.pairwise(raised)]
    remainder = _remainder(changes, _EXTRAPOLATED_LUCK)
    return min(plain, _Estimate(raised[-1], remainder, plain.order), key=lambda estimate: estimate.error)


def _remainder(changes: list[float], luck: float) -> float:
    """The geometric series d / (r − 1) of the changes to come after d. Their ratio r is taken lower than seen."""
    if len(changes) == 1:
        return changes[0]
    seen = (changes[-2] + TINY) / (changes[-1] + TINY)
    ratio = float(np.clip(min(seen, math.sqrt(2 * seen)), *_TRUSTED_RATIOS))
    return max(changes[-1], changes[-2] / luck) / (ratio - 1)
