"""What each method for a sparse matrix costs, in nanoseconds for each unknown.

The figures were fitted to PETSc on Gmsh meshes, and only their ratios matter. Choices rest on them and on counts of
iterations, never on a clock, so a run can be repeated exactly and all ranks agree.
"""

import math
from typing import Literal, NamedTuple

# Up to these sizes, by dimension, LU is used whatever it costs.
ALWAYS_FACTORED = {1: math.inf, 2: 800, 3: 400}  # Every method is quick, and LU is right to round-off.
WHOLE_FOR_ONE_SOLVE = {1: math.inf, 2: 3000, 3: 800}  # cells of a coupled system
WHOLE_FOR_MANY_SOLVES = {1: math.inf, 2: math.inf, 3: 5000}
FIELD_FACTORED = {1: math.inf, 2: 2e6, 3: 1e4}  # nodes of a field, whose matrix stays the same
# Below this size all ranks factor the whole matrix; above the next, in 3D, MUMPS is far faster than PETSc's own LU.
LARGEST_REDUNDANT = 20_000
_LARGEST_UNBLOCKED = {1: math.inf, 2: math.inf, 3: 600}
# What is spent whatever the size: around an iterative solve, around a factorisation, and in a call to MUMPS.
_AROUND_ITERATING, _AROUND_FACTORING, _AROUND_MUMPS = 100_000, 250_000, 100_000


class Costs(NamedTuple):
    iteration: float  # with ILU or with multigrid, which are about equal
    checks: float  # of an iterative solve: its guess and its residuals
    coarsening: float  # multigrid's set-up
    analysis: float  # of the pattern, for LU
    factoring: float
    substitution: float
    factor_bytes: float  # for all unknowns, after nested dissection


def kind_of_lu(size: int, dimension: int, ranks: int) -> Literal["serial", "redundant", "mumps"]:
    if size > _LARGEST_UNBLOCKED[dimension] or (ranks > 1 and size > LARGEST_REDUNDANT):
        return "mumps"
    return "serial" if ranks == 1 else "redundant"


def with_fill(costs: Costs, entries: float) -> Costs:
    """Once PETSc's own factors are known to have so many entries in a row. On a graded mesh they have far more."""
    return costs._replace(factoring=max(costs.factoring, entries**2), substitution=max(costs.substitution, entries))


def pace_of_ilu(stiffness: float, size: int, dimension: int) -> float:
    """Iterations for each digit, if diffusion exchanges ``stiffness`` times a cell's content in a step.

    They grow with the number of cells that it crosses, up to the width of the mesh. In 1D ILU is exact.
    """
    return 0.0 if dimension == 1 else min(0.3 * math.sqrt(stiffness), 0.12 * size ** (1 / dimension))


def costs_of(size: int, dimension: int, ranks: int) -> Costs:
    """Fits of a + b nᵖ to timings, for n unknowns. Memory is that of nested dissection: n log n, or n^(4/3)."""
    size = max(size, 1)
    checks = 30 + _AROUND_ITERATING * ranks / size
    if dimension == 1:
        return Costs(40, checks, 2000, 0, 0, 0, 60 * size)
    kind = kind_of_lu(size, dimension, ranks)
    if dimension == 2:
        factoring, substitution = 50 + 0.45 * size**0.8, 40 + 0.07 * size**0.5
        costs = Costs(45, checks, 2800, 1200, factoring, substitution, 72 * size * math.log2(size + 1))
        if kind == "mumps":
            costs = costs._replace(analysis=5000, substitution=5 * substitution)
    else:
        costs = Costs(100, checks, 12_000, 3000, 45 * size ** (2 / 3), 24 * size ** (1 / 3), 480 * size ** (4 / 3))
    repeats = ranks if kind == "redundant" else 1
    return costs._replace(
        factoring=repeats * costs.factoring + _AROUND_FACTORING * ranks / size,
        substitution=repeats * costs.substitution + (kind == "mumps") * _AROUND_MUMPS * ranks / size,
    )
