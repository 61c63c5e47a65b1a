"""Potentials that solve an elliptic equation."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import firedrake
import numpy as np
from ufl.core.expr import Expr

from ..errors import InputError
from ..expressions.symbolic import Coefficient, as_expression
from ..geometry.tags import Ids
from .checks import store, store_tuple

_INCOMPLETE = ("Bubble", "FacetBubble")  # These spaces are continuous, but approximate nothing.


@dataclass(frozen=True, eq=False)
class Field:
    """A potential φ that solves −∇·(ε ∇φ) + κ φ = Σᵢ qᵢ ρᵢ + f. The potential of species i gains strength × qᵢ φ.

    With neither ``bcs`` nor screening, the mean charge is removed and φ has mean zero. Any coefficient may depend
    on any density, any field's function and ``convolve(...)``; on the boundary a density means its value at the
    surface. Such a field is always solved together with the densities.

    Parameters
    ----------
    function
        A scalar ``Function`` in any continuous space. It holds φ after each step.
    charges
        q, or in a ``Mixture`` a list of one for each species.
    strength
        If it is positive, like charges repel.
    permittivity, screening, source
        ε, κ and f.
    bcs
        One or several of Firedrake's ``DirichletBC``s.
    fluxes
        Maps boundary ids to ε ∂φ/∂n, which is otherwise zero.
    implicit
        Whether φ is solved together with the densities. By default repulsive fields are.
    solver_parameters
        PETSc's options for this equation, or "direct" or "iterative".

    Examples
    --------
    >>> chemical = Function(FunctionSpace(mesh, "CG", 1))
    >>> keller_segel = Model(fields=[Field(chemical, strength=-5, screening=1)])
    """

    function: firedrake.Function
    charges: Sequence[Coefficient] | Expr = 1.0
    _: KW_ONLY
    strength: Coefficient = 1.0
    permittivity: Coefficient = 1.0
    screening: Coefficient = 0.0
    source: Coefficient = 0.0
    bcs: Sequence[firedrake.DirichletBC] = ()
    fluxes: Mapping[Ids, Coefficient] = field(default_factory=dict)
    implicit: bool | None = None
    solver_parameters: Mapping[str, object] | str | None = None

    def __post_init__(self) -> None:
        element = self.function.ufl_element() if isinstance(self.function, firedrake.Function) else None
        if not element or self.function.ufl_shape or element not in firedrake.H1 or element.family() in _INCOMPLETE:
            found = f"one in {element!r}" if element else type(self.function).__name__
            raise InputError(f"A Field needs a scalar Function in a continuous space, such as CG1, not {found}.")
        for name in ("charges", "strength", "permittivity", "screening", "source"):
            if getattr(self, name) is None:
                store(self, name, getattr(Field, name))
        given = self.charges.tolist() if isinstance(self.charges, np.ndarray) else self.charges
        charges = given if isinstance(given, list | tuple) else [given]
        store(self, "charges", tuple(as_expression(charge, "A charge") for charge in charges))
        for name in ("strength", "permittivity", "screening", "source"):
            store(self, name, as_expression(getattr(self, name), f"The field's {name}"))
        store_tuple(self, "bcs", firedrake.DirichletBC, "A Field's bcs must be Firedrake's DirichletBCs")
        fluxes = self.fluxes or {}
        store(self, "fluxes", {ids: as_expression(flux, "The field's flux") for ids, flux in fluxes.items()})
