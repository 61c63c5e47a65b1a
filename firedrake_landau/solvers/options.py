"""PETSc options: the presets, and the default choice among them."""

import pydoc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake
import petsctools
from firedrake.petsc import PETSc

from ..errors import ConvergenceError, InputError, cause_of
from ..geometry import Graph
from ..support import TINY
from ..support.memory import require_memory, share_of_memory
from .costs import ALWAYS_FACTORED, LARGEST_REDUNDANT, Costs, kind_of_lu

Parameters = dict[str, Any]

# Pivots of an M-matrix are positive, but may be tiny on a graded mesh or at a long step.
_INNER_SOLVERS = "", "sub_", "redundant_", "mg_coarse_sub_", "mg_levels_sub_"
_ANY_PIVOT = {f"{inner}pc_factor_zeropivot": TINY for inner in _INNER_SOLVERS}
_KRYLOV = {"ksp_rtol": 1e-11, "ksp_atol": TINY, "ksp_divtol": 1e100}
# Whatever the options say, equations are solved at least this well. Errors add up over the steps.
LOOSEST = 1e-8
_METHOD = ("ksp_type", "pc_type")
# Factors fit with ease if they take fewer bytes than the first, or less than the second share of what is free.
_FEW_BYTES, _MAX_MEMORY_SHARE = 1e7, 0.5
_MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
_LU = {"serial": {"pc_type": "lu"}, "redundant": {"pc_type": "redundant"}, "mumps": _MUMPS}
# PETSc's codes for a failure that depends on the matrix: memory, zero pivots, overflow, a library's, divergence.
_NUMERICAL_ERRORS = (55, 71, 81, 72, 76, 82, 91)


def _factor_bytes(graph: Graph, costs: Costs, blocks: int) -> float:
    """On each rank, for a matrix with so many unknowns in each place."""
    return max(blocks, 1) ** 2 * costs.factor_bytes / graph.comm.size


def can_factor(graph: Graph, costs: Costs, blocks: int = 1) -> bool:
    """Whether the factors fit in memory with ease."""
    size = _factor_bytes(graph, costs, blocks)
    return size < _FEW_BYTES or share_of_memory(graph.comm, size) <= _MAX_MEMORY_SHARE


def _lu_parameters(graph: Graph, blocks: int) -> Parameters:
    if not blocks:
        return _LU[kind_of_lu(graph.global_size, graph.dimension, graph.comm.size)]
    # A coupled system is no M-matrix, and PETSc's LU does not pivot. Pivoting needs more room than MUMPS foresees.
    mumps = _MUMPS | {"mat_mumps_icntl_14": 200}
    if graph.comm.size > 1 and blocks * graph.global_size <= LARGEST_REDUNDANT:
        return _LU["redundant"] | {f"redundant_{key}": value for key, value in mumps.items()}
    return mumps


_ILU = {"ksp_type": "bcgs", "ksp_max_it": 150}
# Start from the best combination of the last few solutions, which is never worse than starting from zero.
_RECYCLING = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,12"}
_MULTIGRID = {
    "ksp_type": "fgmres",
    "ksp_max_it": 300,
    "ksp_gmres_restart": 50,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,  # Weaker couplings, as on stretched cells, do not join aggregates.
    "pc_gamg_aggressive_coarsening": 1,
    "pc_gamg_reuse_interpolation": False,
    "pc_mg_type": "kaskade",  # Smoothing only on the way up costs more iterations but less time.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
}


@dataclass(frozen=True)
class SolverOptions:
    """A user's ``solver_parameters`` and ``options_prefix``."""

    parameters: Mapping[str, object] | str | None = None
    prefix: str | None = None
    blocks: int = 0  # If set, the matrix couples so many kinds of unknown, and is factored with pivoting.
    prefers_factors: bool = False  # whatever they cost

    def __post_init__(self) -> None:
        if not isinstance(self.parameters, Mapping) and self.parameters not in (None, "direct", "iterative"):
            raise InputError(f"solver_parameters must be a dict, 'direct' or 'iterative', not {self.parameters!r}.")

    @property
    def given(self) -> Parameters:
        return dict(petsctools.flatten_parameters(self.parameters)) if isinstance(self.parameters, Mapping) else {}

    @property
    def chooses_method(self) -> bool:
        """Whether the user has named a method, here or on the command line."""
        database, prefix = PETSc.Options(), (self.prefix or "").removesuffix("_") + "_"
        is_named = any(key in self.given or (self.prefix and prefix + key in database) for key in _METHOD)
        return is_named or self.parameters == "iterative"

    def whole(self, blocks: int, is_pivoted: bool) -> "SolverOptions":
        """For the factors of a matrix that couples so many kinds of unknown."""
        return SolverOptions(None, None if self.chooses_method else self.prefix, blocks * is_pivoted, True)

    def methods(self, graph: Graph, costs: Costs) -> list[str]:
        """Those that may be used."""
        if self.blocks:
            return ["pivoted"]
        if any(key in self.given for key in _METHOD):
            return ["custom"]
        is_factored = self.prefers_factors or graph.global_size <= ALWAYS_FACTORED[graph.dimension]
        if self.parameters == "direct" or (is_factored and self.parameters != "iterative"):
            return ["direct"]
        return ["ilu", "multigrid"] + ["direct"] * (self.parameters != "iterative" and can_factor(graph, costs))

    def manager(
        self, graph: Graph, method: str, costs: Costs, recycles: bool, is_rough: bool
    ) -> petsctools.OptionsManager:
        given = {key: value for key, value in self.given.items() if not key.startswith("snes_")}
        if method in ("direct", "pivoted") or given.get("pc_type") == "lu":
            remedy = "Use solver_parameters='iterative'."
            require_memory(graph.comm, _factor_bytes(graph, costs, self.blocks), "A direct solve", remedy)
        # Without the overlap, two ranks need half as many iterations again.
        by_rank = "asm" if graph.comm.size > 1 else "bjacobi"
        if method == "ilu":
            preset = _ILU | {"pc_type": by_rank} | ({"ksp_type": "fgmres"} if is_rough else {})
        elif method == "multigrid":
            # With few entries in a row, a smoother with more fill saves more than it costs.
            fill = 2 if graph.dimension == 2 else 0
            preset = _MULTIGRID | {"mg_levels_pc_type": by_rank, "mg_levels_sub_pc_factor_levels": fill}
        else:
            is_lu = method != "custom" or given == {"ksp_type": "preonly"}
            preset = {"ksp_type": "preonly"} | _lu_parameters(graph, self.blocks) if is_lu else {}
        parameters = {**_ANY_PIVOT, **_KRYLOV, **preset, **(_RECYCLING if recycles else {}), **given}
        return checked_manager(parameters, self.prefix, "landau_", is_nonlinear=False)


def checked_manager(
    parameters: Parameters, prefix: str | None, default_prefix: str, is_nonlinear: bool
) -> petsctools.OptionsManager:
    """It holds either the ``snes_`` options or the others.

    A manager takes whatever PETSc's database has under its prefix for the command line's, and never removes
    that. One that is made during a nonlinear solve would thus leave that solve's options behind for good.
    """
    manager = petsctools.OptionsManager(parameters, prefix, default_prefix=default_prefix)
    manager.parameters = {key: v for key, v in manager.parameters.items() if key.startswith("snes_") == is_nonlinear}
    manager.to_delete &= manager.parameters.keys()
    for key, name in manager.parameters.items():
        if key.endswith("python_type") and _is_firedrakes(str(name)):
            raise InputError(
                f"{name} cannot be used: Firedrake's preconditioners need a variational problem, and this matrix "
                "is assembled directly. Give PETSc's own pc_type, such as 'lu' or 'gamg'."
            )
    return manager


@contextmanager
def explaining_petsc() -> Iterator[None]:
    """Around the calls in which PETSc reads or applies a user's options."""
    try:
        yield
    except PETSc.Error as error:
        raise explained(error) from error


def explained(error: PETSc.Error) -> BaseException:
    if isinstance(error.__cause__, KeyboardInterrupt):
        return error.__cause__
    kind = ConvergenceError if error.ierr in _NUMERICAL_ERRORS else InputError
    return kind(f"PETSc could not solve with these solver_parameters: {cause_of(error.__cause__ or error)}")


def _is_firedrakes(name: str) -> bool:
    found = pydoc.locate(name)
    return isinstance(found, type) and issubclass(found, firedrake.PCBase | firedrake.SNESBase)


def tolerance_of(manager: petsctools.OptionsManager) -> float:
    """Not the KSP's own, which ignores the option if it is ``preonly``."""
    return min(float(manager.parameters["ksp_rtol"]), LOOSEST)
