"""What a term of the equations can do, and what it must say of itself.

Each density solves, in each cell K,

    storage × dρ/dt = Σ sources − Σ sinks × ρ − Σ fluxes along edges − Σ fluxes to boundary faces.

Terms read a ``State``, and compute alike with plain arrays and with ``Dual``s, so none needs a derivative of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from ..geometry.tags import Ids
from ..solvers import Constraint, Group
from ..support import Array, Values
from .formulas import Formula
from .potential import ZERO, Potential, Potentials, sum_of
from .state import Extrapolation, Result, State
from .unknowns import Density, Unknown


class Source(NamedTuple):
    """Each density gains its factor times ``rate``, which is integrated over each cell or boundary face."""

    factors: Mapping[Density, float]
    rate: Values
    on_faces: bool = False
    is_transfer: bool = False  # whether it only moves mass between opposite faces
    # For densities on other meshes: their share of the rate, and whether that is on faces.
    elsewhere: Mapping[Density, tuple[Values, bool]] = {}

    def to(self, density: Density) -> tuple[Values, bool]:
        return self.elsewhere.get(density, (self.rate, self.on_faces))


class Sink(NamedTuple):
    """Each cell or boundary face loses ``coefficient`` ≥ 0 times its density."""

    coefficient: Values
    on_faces: bool = False


class Contact(NamedTuple):
    """From an interior face to its opposite flows (u / solubility − u′ / solubility′) / resistance."""

    resistance: Values
    solubility: Values


class Term:
    """By default it does nothing, and promises nothing. Where a method takes a density, it is one of ``densities``."""

    densities: Sequence[Density] = ()  # to whose equations it adds
    driven: Sequence[Density] = ()  # to whose potentials it adds
    formulas: Sequence[Formula] = ()  # all the coefficients that it evaluates
    right_hand_sides: Sequence[Formula] = ()  # those of them that multiply no density, and so leave a matrix as it is
    ids: Sequence[Ids] = ()  # the boundaries on which it acts
    faces: Array | None = None  # and their faces, if its formulas are evaluated there

    has_free_energy = True  # False if it leaves the model with none
    is_gradient_flow = False  # whether it keeps the mass, and only lowers the free energy
    is_convex = True  # False if it may attract, so that a gradient flow could be unstable
    is_interaction = False  # whether it is linear in the densities and non-local, so that a scheme may extrapolate it
    exchanges_mass = False  # whether its source may match another term's sink, so that all must be taken at one time
    has_picard_form = False  # whether it has fewer derivatives in a state that is ``frozen_at`` another

    @property
    def is_nonlinear(self) -> bool:
        """Whether its coefficients depend on the unknowns."""
        return any(formula.depends_on_unknowns for formula in self.formulas)

    def is_implicit(self, extrapolation: Extrapolation | None) -> bool:
        """Whether a step with this extrapolation needs Newton's method for it."""
        return self.is_nonlinear

    def is_explicit(self, extrapolation: Extrapolation) -> bool:
        """Whether it then reads the earlier densities."""
        return False

    def face_values_read(self) -> Iterable[tuple[Density, Array]]:
        """The densities that it needs on boundary faces, each with a mask of those."""
        if self.faces is not None:
            yield from ((density, self.faces) for formula in self.formulas for density in formula.densities)

    def potentials(self, state: State) -> Iterable[tuple[Density, float, Potential]]:
        """Each with the density that it drives, and a factor."""
        return ()

    def sources(self, state: State) -> Iterable[Source]:
        return ()

    def sinks(self, density: Density, state: State) -> Iterable[Sink]:
        return ()

    def edge_fluxes(self, density: Density, state: State) -> Iterable[Values]:
        """From tails to heads, beyond the density's ``Flux``."""
        return ()

    def fixed_values(self, density: Density, state: State) -> Iterable[Values]:
        """The density on the faces that it has marked as fixed, and zero on the others."""
        return ()

    def contacts(self, density: Density, state: State) -> Iterable[Contact]:
        """A density has one at most. Without it, the two sides of a facet are in perfect contact."""
        return ()

    def energies(self, state: State) -> Iterable[tuple[Density, Array]]:
        """Its free energy for each unit of volume, in the cells of some densities."""
        return ()

    def require_defined(self, state: State) -> None:
        """Raise ``DomainError`` if its coefficients in the cells are not defined at this state."""

    def require_unchanged(self) -> None:
        """Raise if data that it has built into the graph has changed."""

    def without_derivative(self) -> Iterable[tuple[Expr, str]]:
        """The ``Function``s that cannot be controls of the adjoint, each with a name for the message."""
        return ()

    def accuracy_warnings(self, start: State, state: State) -> Iterable[str]:
        """Signs that the mesh or the discretisation has decided this state, which was reached from the other."""
        return ()

    def outside_densities(self, state: State) -> Iterable[Array]:
        """Those towards which it draws the density, if it is not nonlinear."""
        return ()

    def fast_modes(self) -> Iterable[Mapping[Density, float]]:
        """Combinations of densities that it may relax far faster than anything else."""
        return ()


class HalfEdges(NamedTuple):
    """From each cell to its boundary faces flows ``flux``, which is a ρ_K − b u if it is linear."""

    flux: Values
    outward: Values  # a; for a nonlinear flux, these two need only have the right size
    inward: Values  # b
    is_blocked: Array  # where nothing diffuses, so that the face's value may not be determined


class Flux(Term, ABC):
    """The two-point flux of one density. It takes the potentials that the other terms give."""

    is_degenerate = False  # whether its diffusion may vanish with the density, as at a front

    @abstractmethod
    def along_edges(self, state: State) -> Values:
        """From tails to heads."""

    @abstractmethod
    def to_faces(self, state: State, face_values: Values) -> HalfEdges: ...

    @abstractmethod
    def edge_rates(self, state: State) -> tuple[Array, Array]:
        """a, b ≥ 0 such that a ρ_tail − b ρ_head is the flux at this plain state."""

    @abstractmethod
    def face_rates(self, state: State, face_values: Array) -> tuple[Array, Array]:
        """The same from the cells to their boundary faces."""

    @abstractmethod
    def dissipation(self, state: State) -> float:
        """The rate at which it lowers the free energy."""

    def reads_extrapolation(self) -> bool:
        """Whether its rates change with the earlier densities, even if no coefficient does."""
        return False


class AlgebraicTerm(Term, ABC):
    """A term with an unknown of its own, which has an equation but no time derivative."""

    unknown: Unknown
    description: str  # of the unknown, for messages
    is_visible = True  # whether a function of the user's needs it

    @abstractmethod
    def residual(self, state: State) -> Values: ...

    @abstractmethod
    def guess(self, densities: Array) -> Array:
        """The best values of the unknown that need no Newton iteration."""

    def is_solved(self, densities: Array) -> bool:
        """Whether the guess is known to be right."""
        return False

    def is_coupled(self, extrapolation: Extrapolation | None) -> bool:
        """Whether a step must solve for it together with the densities."""
        return True

    def adopt(self, state: State) -> None:
        """Remember that this state solves its equation."""

    def adopt_given(self, state: State) -> None:
        """At the start, take up the values in the user's function if they serve."""

    def constraints(self, values: Array, block: slice, size: int) -> Iterable[Constraint]:
        """What fixes the unknown where its equation does not. It is this block of a vector of this size."""
        return ()

    def group(self, block: slice) -> Group | None:
        """How to precondition its block; None if that goes with the unknown before it."""
        return None

    def replaceable_data(self) -> Sequence[object]:
        """Expressions that the user can replace by others, and not only change."""
        return ()


def _once(method: Callable[[State], Iterable[Result]], state: State) -> list[Result]:
    """All densities see the very same results."""
    return state.derived(method, lambda: list(method(state)))


def potentials_of(density: Density, state: State) -> Potentials:
    given = (entry for term in density.potential_terms for entry in _once(term.potentials, state))
    return [(factor, potential) for driven, factor, potential in given if driven is density]


def sources_of(density: Density, state: State) -> list[Source]:
    return [source for term in density.terms for source in _once(term.sources, state) if density in source.factors]


def total_source(sources: Iterable[Source], density: Density, on_faces: bool) -> Values:
    """What the density gains in each cell, or on each boundary face."""
    shares = ((each.factors[density], *each.to(density)) for each in sources if density in each.factors)
    total = sum_of((factor, rate) for factor, rate, is_on_faces in shares if is_on_faces == on_faces)
    return np.zeros(density.faces.size) if on_faces and total is ZERO else total


def total_sink(density: Density, state: State, on_faces: bool) -> Values:
    sinks = (sink for term in density.terms for sink in term.sinks(density, state))
    return sum_of((1, sink.coefficient) for sink in sinks if sink.on_faces == on_faces)
