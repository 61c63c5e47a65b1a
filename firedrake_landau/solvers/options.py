"""PETSc options: the presets, and the default choice among them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import petsctools

from ..errors import InputError
from ..geometry import Graph
from ..support.memory import require_memory, share_of_memory

Parameters = dict[str, Any]

# Pivots of an M-matrix are positive, but may be tiny on a graded mesh or at a long step.
_ANY_PIVOT = {f"{inner}pc_factor_zeropivot": 1e-300 for inner in ("", "sub_", "redundant_", "mg_coarse_sub_")}
_KRYLOV = {"ksp_rtol": 1e-11, "ksp_atol": 1e-300, "ksp_divtol": 1e100}
_LARGEST_REDUNDANT = 20_000
# Up to these sizes, by dimension, factors are worth computing for one solve, and for many.
_LARGEST_REFACTORED = {1: math.inf, 2: 3000, 3: 800}
_LARGEST_FACTORED = {1: math.inf, 2: 3e6, 3: 15_000}


def factor_bytes(graph: Graph) -> float:
    """The size of LU factors after nested dissection, fitted to triangles and tetrahedra."""
    size = graph.global_size
    return 12 * (5 * size, 6 * size * math.log2(size + 1), 40 * size ** (4 / 3))[graph.dimension - 1]


def direct_parameters(graph: Graph) -> Parameters:
    if graph.comm.size == 1:
        return {"ksp_type": "preonly", "pc_type": "lu"}
    if graph.global_size <= _LARGEST_REDUNDANT:
        return {"ksp_type": "preonly", "pc_type": "redundant"}
    return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


_ILU = {"ksp_type": "bcgs", "ksp_max_it": 150, "pc_type": "bjacobi"}
_MULTIGRID = {
    "ksp_type": "fgmres",
    "ksp_max_it": 300,
    "ksp_gmres_restart": 50,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_aggressive_coarsening": 1,
    "pc_gamg_reuse_interpolation": False,
    "pc_mg_type": "kaskade",  # Smoothing only on the way up costs more iterations but less time.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


@dataclass(frozen=True)
class SolverOptions:
    """A user's ``solver_parameters`` and ``options_prefix``."""

    parameters: Mapping[str, Any] | str | None = None
    prefix: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.parameters, Mapping) and self.parameters not in (None, "direct", "iterative"):
            raise InputError(f"solver_parameters must be a dict, 'direct' or 'iterative', not {self.parameters!r}.")

    @property
    def given(self) -> Parameters:
        is_mapping = isinstance(self.parameters, Mapping)
        return dict(petsctools.flatten_parameters(self.parameters)) if is_mapping else {}

    def ladder(self, graph: Graph, is_reused: bool) -> list[str]:
        """The methods to try in turn, each when the one before fails or needs too many iterations."""
        if {"ksp_type", "pc_type"} & self.given.keys():
            return ["custom"]
        if self.parameters == "direct":
            return ["direct"]
        if self.parameters == "iterative":
            return ["ilu", "multigrid"]
        if graph.global_size <= _LARGEST_REFACTORED[graph.dimension]:
            return ["direct"]
        if share_of_memory(graph.comm, factor_bytes(graph) / graph.comm.size) > 0.5:
            return ["ilu", "multigrid"]
        is_worth_factoring = is_reused and graph.global_size <= _LARGEST_FACTORED[graph.dimension]
        return ["direct"] if is_worth_factoring else ["ilu", "multigrid", "direct"]

    def manager(self, graph: Graph, method: str) -> petsctools.OptionsManager:
        given = {key: value for key, value in self.given.items() if not key.startswith("snes_")}
        if method == "direct" or given.get("pc_type") == "lu":
            remedy = "Use solver_parameters='iterative'."
            require_memory(graph.comm, factor_bytes(graph) / graph.comm.size, "A direct solve", remedy)
        presets = {"direct": direct_parameters(graph), "ilu": _ILU, "multigrid": _MULTIGRID}
        preset = presets.get(method, direct_parameters(graph) if given == {"ksp_type": "preonly"} else {})
        parameters = {**_ANY_PIVOT, **_KRYLOV, **preset, **given}
        return petsctools.OptionsManager(parameters, self.prefix, default_prefix="landau_")

    def nonlinear_manager(self, defaults: Parameters) -> petsctools.OptionsManager:
        """Options that start with ``snes_`` go to the nonlinear solver; its Krylov method is ``snes_ksp_``."""
        given = {key: value for key, value in self.given.items() if key.startswith("snes_")}
        return petsctools.OptionsManager(defaults | given, self.prefix, default_prefix="landau_")
