"""One species, and mixtures of several."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..errors import InputError
from ..expressions.symbolic import Coefficient, as_expression
from ..geometry.revolution import require_symmetry
from ..interaction.convolution import Convolution
from ..interaction.kernels import Kernel
from .checks import require_kind, store, store_tuple
from .conditions import Condition, Membrane
from .fields import Field
from .reactions import Reaction

Interaction = Kernel | Convolution | None
_Listing = list | tuple | np.ndarray
_INTERACTION = "An interaction must be a Kernel, a Convolution or None"


def _require_function(function: object, name: str, arguments: str) -> None:
    if function is not None and (not callable(function) or hasattr(function, "ufl_shape")):
        raise InputError(f"{name} must be a Python function of {arguments}.")


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """One species: C ∂t ρ = ∇·(D ρ ∇(H′(ρ) + V + W∗ρ) − u ρ) + F − k ρ, with every term optional.

    V, F, D, u and k are numbers or UFL expressions, and are stored as UFL. They may depend on any density, any
    field's function and ``convolve(...)``, and are then solved for together with them.

    Parameters
    ----------
    potential
        V.
    interaction
        W, as a ``Kernel``. To set the tolerance or the method of W∗ρ, give a ``Convolution``.
    source
        F.
    diffusivity
        D, a scalar or a symmetric matrix, which may be a nested list. By default 1.
    drift
        The velocity u, a vector.
    decay
        The rate k.
    internal_energy
        Maps a UFL scalar to a convex H. By default H = ρ log ρ, which gives linear diffusion.
    bcs
        One or several of ``Dirichlet``, ``Inflow``, ``Robin``, ``Outflow`` and ``Membrane``. Elsewhere there
        is no flux through the boundary.
    fields
        One or several ``Field``s, whose potentials are added to V.
    symmetry
        With "axial" or "spherical", the first coordinate is a radius.
    capacity
        C ≥ 0, which may vary in space. The mass is ∫ C ρ, and zero makes the equation a constraint.
    excess_energy
        Maps the density to a further density of free energy f, which need not be convex. It may hold ``grad``,
        ``div(grad(...))``, ``convolve``, ``hard_core`` and any coefficient. V gains δ(∫ f dx)/δρ.

    Examples
    --------
    >>> x = SpatialCoordinate(mesh)
    >>> model = Model(potential=dot(x, x) / 2, interaction=kernels.Newtonian(), bcs=[Dirichlet(0, 1)])
    """

    potential: Coefficient | None = None
    interaction: Interaction = None
    source: Coefficient | None = None
    diffusivity: Expr | None = None
    drift: Expr | None = None
    decay: Coefficient | None = None
    internal_energy: Callable[[Expr], Coefficient] | None = None
    bcs: Sequence[Condition | Membrane] = ()
    fields: Sequence[Field] = ()
    symmetry: str | None = None
    capacity: Coefficient | None = None
    excess_energy: Callable[[Expr], Coefficient] | None = None

    def __post_init__(self) -> None:
        require_symmetry(self.symmetry)
        if isinstance(rows := self.diffusivity, _Listing) and all(isinstance(row, _Listing) for row in rows):
            entries = [[as_expression(entry, "diffusivity") for entry in row] for row in rows]
            store(self, "diffusivity", ufl.as_matrix(entries))
        for name in ("potential", "source", "diffusivity", "decay", "drift", "capacity"):
            if (value := getattr(self, name)) is not None:
                store(self, name, as_expression(value, name, None if name in ("drift", "diffusivity") else ()))
        if self.diffusivity is not None and len(self.diffusivity.ufl_shape) not in (0, 2):
            raise InputError("diffusivity must be a scalar or a symmetric matrix.")
        require_kind([self.interaction], Interaction, _INTERACTION)
        _require_function(self.internal_energy, "internal_energy", "the density, such as lambda r: r**2")
        _require_function(self.excess_energy, "excess_energy", "the density, such as lambda r: dot(grad(r), grad(r))")
        message = "bcs must be firedrake_landau's Dirichlet, Inflow, Robin, Outflow or Membrane"
        store_tuple(self, "bcs", Condition | Membrane, message)
        store_tuple(self, "fields", Field, "fields must be Fields")

    @property
    def conditions(self) -> list[Condition]:
        return [condition for condition in self.bcs if not isinstance(condition, Membrane)]

    @property
    def membranes(self) -> list[Membrane]:
        return [condition for condition in self.bcs if isinstance(condition, Membrane)]


@dataclass(frozen=True, eq=False)
class Mixture:
    """Several species that are stepped together.

    The potential of species i gains Σⱼ Wᵢⱼ∗ρⱼ + δF/δρᵢ, and that of each field.

    Parameters
    ----------
    species
        A ``Model`` for each.
    interactions
        The matrix Wᵢⱼ of ``Kernel``s, ``Convolution``s or None. There is a free energy only if Wᵢⱼ and Wⱼᵢ are
        the same kernel.
    fields
        One or several ``Field``s, each with a charge for each species.
    reactions
        One or several ``Reaction``s.
    excess_energy
        Maps the densities to the integrand of F, as in ``Model``. ``joint_energy`` is another name for it.

    Examples
    --------
    >>> ions = Mixture([Model(), Model(diffusivity=2)], fields=[Field(phi, charges=[1, -1])])
    """

    species: Sequence[Model]
    interactions: Sequence[Sequence[Interaction]] | None = None
    fields: Sequence[Field] = ()
    _: KW_ONLY
    reactions: Sequence[Reaction] = ()
    excess_energy: Callable[..., Coefficient] | None = None
    joint_energy: Callable[..., Coefficient] | None = None

    def __post_init__(self) -> None:
        store_tuple(self, "species", Model, "Each species must be a Model")
        store_tuple(self, "fields", Field, "fields must be Fields")
        count = len(self.species)
        if not count:
            raise InputError("A Mixture needs at least one species.")
        for field in self.fields:
            if len(field.charges) != count:
                raise InputError(f"A Field has {len(field.charges)} charges for {count} species.")
        if any(len(field.charges) != 1 for model in self.species for field in model.fields):
            raise InputError("A Field with several charges belongs in a Mixture, not in one species' Model.")
        if (matrix := self.interactions) is not None:
            if len(matrix) != count or any(not hasattr(row, "__len__") or len(row) != count for row in matrix):
                raise InputError(f"interactions must be a {count} by {count} matrix.")
            require_kind([entry for row in matrix for entry in row], Interaction, _INTERACTION)
        store_tuple(self, "reactions", Reaction, "reactions must be Reactions")
        for reaction in self.reactions:
            if len(reaction.changes) != count:
                raise InputError(f"A Reaction has {len(reaction.changes)} changes for {count} species.")
        if self.excess_energy is not None and self.joint_energy is not None:
            raise InputError("joint_energy is another name for excess_energy. Give their sum as one of them.")
        for name in ("excess_energy", "joint_energy"):
            _require_function(getattr(self, name), name, "the densities, such as lambda a, b: (a + b)**2")
