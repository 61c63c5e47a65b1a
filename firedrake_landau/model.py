"""What is solved. No numerics."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import firedrake

from .conditions import Condition, store
from .errors import InputError
from .expressions import as_expression
from .interaction import Convolution
from .kernels import Kernel

Interaction = Kernel | Convolution | None


def _listed(items: Any, kind: Any, message: str) -> tuple[Any, ...]:
    items = () if items is None else tuple(items) if isinstance(items, list | tuple) else (items,)
    for item in items:
        if not isinstance(item, kind):
            raise InputError(f"{message}, not {type(item).__name__}.")
    return items


_INTERACTION = "An interaction must be a Kernel, a Convolution or None"


@dataclass(frozen=True, eq=False)
class Field:
    """A potential φ that solves -∇·(permittivity ∇φ) + screening φ = Σ charge ρ + source.

    Each species feels ``strength * charge * φ``, so a positive strength makes like charges repel.
    ``function`` may be in any continuous space, and holds φ after each step. ``bcs`` are Firedrake's
    ``DirichletBC``s; ``fluxes`` maps boundary ids to permittivity ∂φ/∂n, which is otherwise zero.
    With neither ``bcs`` nor screening, the mean charge is removed and φ has mean zero.

    An implicit field is solved together with the densities. By default the repulsive ones are.
    """

    function: firedrake.Function
    charges: Any = 1.0
    _: KW_ONLY
    strength: Any = 1.0
    permittivity: Any = 1.0
    screening: Any = 0.0
    source: Any = 0.0
    bcs: Any = ()
    fluxes: dict[Any, Any] = field(default_factory=dict)
    implicit: bool | None = None
    solver_parameters: dict[str, Any] | str | None = None

    def __post_init__(self) -> None:
        is_function = isinstance(self.function, firedrake.Function) and not self.function.ufl_shape
        if not is_function or self.function.ufl_element() not in firedrake.H1:
            raise InputError("A Field needs a scalar Function in a continuous space, such as CG1.")
        charges = self.charges if isinstance(self.charges, list | tuple) else [self.charges]
        store(self, "charges", tuple(as_expression(charge, "A charge") for charge in charges))
        for name in ("strength", "permittivity", "screening", "source"):
            store(self, name, as_expression(getattr(self, name), f"The field's {name}"))
        store(self, "bcs", _listed(self.bcs, firedrake.DirichletBC, "A Field's bcs must be Firedrake's DirichletBCs"))
        store(self, "fluxes", {ids: as_expression(flux, "The field's flux") for ids, flux in self.fluxes.items()})


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """∂t ρ = ∇·(D ρ ∇(H′(ρ) + V + W∗ρ) − u ρ) + F − k ρ, with every term optional.

    The coefficients V, F, D, u and k are numbers or UFL expressions, and may hold the density itself.
    ``internal_energy`` maps a UFL scalar to a convex H, by default ρ log ρ. To set the tolerance or
    the method of W∗ρ, give a ``Convolution`` as the interaction.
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

    def __post_init__(self) -> None:
        if self.diffusivity is not None and as_expression(self.diffusivity, "diffusivity", None).ufl_shape:
            raise InputError(
                "A tensor diffusivity is not supported: two-point fluxes cannot keep it both consistent and "
                "positive. For a constant tensor D, map the mesh by D^(-1/2) and use diffusivity 1."
            )
        for name in ("potential", "source", "diffusivity", "decay", "drift"):
            if (value := getattr(self, name)) is not None:
                store(self, name, as_expression(value, name, None if name == "drift" else ()))
        _listed([self.interaction], Interaction, _INTERACTION)
        if self.internal_energy is not None and (
            not callable(self.internal_energy) or hasattr(self.internal_energy, "ufl_shape")
        ):
            raise InputError("internal_energy must be a Python function of the density, such as lambda r: r**2.")
        store(
            self,
            "bcs",
            _listed(self.bcs, Condition, "bcs must be firedrake_landau's Dirichlet, Inflow, Robin or Outflow"),
        )
        store(self, "fields", _listed(self.fields, Field, "fields must be Fields"))


@dataclass(frozen=True, eq=False)
class Mixture:
    """Several species, each with its own ``Model``, that are stepped together.

    Species i also feels Σ_j interactions[i][j] ∗ ρ_j and the fields. The matrix must be symmetric:
    entries (i, j) and (j, i) are the same object, or None.
    """

    species: Sequence[Model]
    interactions: Sequence[Sequence[Interaction]] | None = None
    fields: Any = ()

    def __post_init__(self) -> None:
        store(self, "species", _listed(self.species, Model, "Each species must be a Model"))
        store(self, "fields", _listed(self.fields, Field, "fields must be Fields"))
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
            _listed([entry for row in matrix for entry in row], Interaction, _INTERACTION)
            if any(matrix[i][j] is not matrix[j][i] for i in range(count) for j in range(i)):
                raise InputError("interactions must be symmetric: use the same Kernel object at (i, j) and (j, i).")
