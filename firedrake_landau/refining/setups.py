"""A problem that can be posed on any mesh."""

from collections.abc import Callable
from typing import TypeAlias

import firedrake

from ..discrete import Rho
from ..discrete.system import home_of
from ..errors import InputError
from ..model.species import Mixture, Model
from ..support.internals import Mesh

Setup: TypeAlias = Callable[[Mesh, firedrake.Constant], tuple[Model | Mixture, Rho]]


def posed(setup: Setup, mesh: Mesh, t: firedrake.Constant) -> tuple[Model | Mixture, Rho]:
    if not callable(setup) or not isinstance(mesh, firedrake.MeshGeometry):
        raise InputError("Give a function setup(mesh, t) that returns (model, rho), and then a mesh.")
    result = setup(mesh, t)
    if not isinstance(result, tuple | list) or len(result) != 2 or not isinstance(result[0], Model | Mixture):
        raise InputError("setup(mesh, t) must return (model, rho).")
    model, rho = result
    functions = rho if isinstance(rho, list | tuple) else getattr(rho, "subfunctions", [rho])
    if any(home_of(function) is not mesh for function in functions):
        raise InputError(
            "setup(mesh, t) must make the density on the mesh that it is given, with no Submesh or Real space."
        )
    if any(own.capacity is not None for own in (model.species if isinstance(model, Mixture) else [model])):
        raise InputError("solve and RefiningStepper take no capacity=.")
    return model, rho


def cell_limit(max_cells: int | None, default: float) -> float:
    if max_cells is not None and (isinstance(max_cells, bool) or not max_cells >= 1):
        raise InputError(f"max_cells must be a positive number or None, not {max_cells!r}.")
    return default if max_cells is None else max_cells
