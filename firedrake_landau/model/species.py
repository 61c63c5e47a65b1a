"""One species, and mixtures of several."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import ufl

from ..errors import InputError
from ..expressions import as_expression
from ..expressions.symbolic import Coefficient
from ..geometry.revolution import require_symmetry
from ..interaction.convolution import Convolution
from ..kernels import Kernel
from .checks import listed, store
from .conditions import Condition, Membrane
from .fields import Field
from .reactions import Reaction

Interaction = Kernel | Convolution | None


_INTERACTION = "An interaction must be a Kernel, a Convolution or None"


def _require_function(function: object, name: str, arguments: str) -> None:
    if function is not None and (not callable(function) or hasattr(function, "ufl_shape")):
        raise InputError(f"{name} must be a Python function of {arguments}.")


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """∂t ρ = ∇·(D ρ ∇(H′(ρ) + V + W∗ρ) − u ρ) + F − k ρ, with every term optional.

    The coefficients V, F, D, u and k are numbers or UFL expressions. They may hold any density, any
    field's function and ``convolve(...)``, and are then solved for together with them.
    ``internal_energy`` maps a UFL scalar to a convex H, by default ρ log ρ. To set the tolerance or
    the method of W∗ρ, give a ``Convolution`` as the interaction. D may be a symmetric matrix. With
    ``symmetry`` "axial" or "spherical", the first coordinate is a radius.
    """

    potential: Any = None
    interaction: Interaction = None
    source: Any = None
    diffusivity: Any = None
    drift: Any = None
    decay: Any = None
    internal_energy: Callable[[Any], Any] | None = None
    bcs: Any = ()
    fields: Any = ()
    symmetry: str | None = None

    def __post_init__(self) -> None:
        require_symmetry(self.symmetry)
        if isinstance(rows := self.diffusivity, list | tuple | np.ndarray) and all(
            isinstance(row, list | tuple | np.ndarray) for row in rows
        ):
            store(
                self,
                "diffusivity",
                ufl.as_matrix([[as_expression(entry, "diffusivity") for entry in row] for row in rows]),
            )
        for name in ("potential", "source", "diffusivity", "decay", "drift"):
            if (value := getattr(self, name)) is not None:
                store(self, name, as_expression(value, name, None if name in ("drift", "diffusivity") else ()))
        if self.diffusivity is not None and len(self.diffusivity.ufl_shape) not in (0, 2):
            raise InputError("diffusivity must be a scalar or a symmetric matrix.")
        listed([self.interaction], Interaction, _INTERACTION)
        _require_function(self.internal_energy, "internal_energy", "the density, such as lambda r: r**2")
        store(
            self,
            "bcs",
            listed(
                self.bcs,
                Condition | Membrane,
                "bcs must be firedrake_landau's Dirichlet, Inflow, Robin, Outflow or Membrane",
            ),
        )
        store(self, "fields", listed(self.fields, Field, "fields must be Fields"))

    @property
    def conditions(self) -> list[Condition]:
        return [item for item in self.bcs if not isinstance(item, Membrane)]

    @property
    def membranes(self) -> list[Membrane]:
        return [item for item in self.bcs if isinstance(item, Membrane)]


@dataclass(frozen=True, eq=False)
class Mixture:
    """Several species, each with its own ``Model``, that are stepped together.

    Species i also feels Σ_j interactions[i][j] ∗ ρ_j, the fields, and ∂H/∂ρ_i for the ``joint_energy``
    H(ρ_1, ρ_2, …). The model has a free energy only if entries (i, j) and (j, i) are the same kernel.
    """

    species: Sequence[Model]
    interactions: Sequence[Sequence[Interaction]] | None = None
    fields: Any = ()
    _: KW_ONLY
    reactions: Any = ()
    joint_energy: Callable[..., Coefficient] | None = None

    def __post_init__(self) -> None:
        store(self, "species", listed(self.species, Model, "Each species must be a Model"))
        store(self, "fields", listed(self.fields, Field, "fields must be Fields"))
        count = len(self.species)
        if not count:
            raise InputError("A Mixture needs at least one species.")
        for item in self.fields:
            if len(item.charges) != count:
                raise InputError(f"A Field has {len(item.charges)} charges for {count} species.")
        if any(len(item.charges) != 1 for model in self.species for item in model.fields):
            raise InputError("A Field with several charges belongs in a Mixture, not in one species' Model.")
        if (matrix := self.interactions) is not None:
            if len(matrix) != count or any(not hasattr(row, "__len__") or len(row) != count for row in matrix):
                raise InputError(f"interactions must be a {count} by {count} matrix.")
            listed([entry for row in matrix for entry in row], Interaction, _INTERACTION)
        store(self, "reactions", listed(self.reactions, Reaction, "reactions must be Reactions"))
        for reaction in self.reactions:
            if len(reaction.changes) != count:
                raise InputError(f"A Reaction has {len(reaction.changes)} changes for {count} species.")
        _require_function(self.joint_energy, "joint_energy", "the densities, such as lambda a, b: (a + b)**2")
