"""Potentials that solve an equation of their own."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import firedrake

from ..errors import InputError
from ..expressions import as_expression
from .checks import listed, store


@dataclass(frozen=True, eq=False)
class Field:
    """A potential φ that solves -∇·(permittivity ∇φ) + screening φ = Σ charge ρ + source.

    Each species feels ``strength * charge * φ``, so a positive strength makes like charges repel.
    ``function`` may be in any continuous space, and holds φ after each step. ``bcs`` are Firedrake's
    ``DirichletBC``s; ``fluxes`` maps boundary ids to permittivity ∂φ/∂n, which is otherwise zero.
    With neither ``bcs`` nor screening, the mean charge is removed and φ has mean zero.

    Any datum may hold any density, any field's function and ``convolve(...)``; on the boundary a density
    means its value at the surface. Such a field is always solved together with the densities. Of the others,
    the ``implicit`` ones are, which by default are the repulsive ones.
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
        store(self, "bcs", listed(self.bcs, firedrake.DirichletBC, "A Field's bcs must be Firedrake's DirichletBCs"))
        store(self, "fluxes", {ids: as_expression(flux, "The field's flux") for ids, flux in self.fluxes.items()})
