"""The blocks of the state vector."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Generic, TypeVar

import firedrake
import numpy as np

from ..expressions import is_parameter
from ..geometry.parts import Parts
from ..solvers import Layout
from ..support import Array, Comm, anywhere, largest, smallest, total
from ..support.arrays import EMPTY as NOTHING
from .places import Places

if TYPE_CHECKING:
    from .term import Flux, Term

EMPTY = 1e-11  # Below this fraction of the largest density, what a solve leaves cannot be told from nothing.


class Unknown:
    """``size`` numbers on this rank. The user sees them in ``function``, if there is one."""

    def __init__(self, size: int, function: firedrake.Function | None = None) -> None:
        self.size, self.function = size, function
        self.in_cells: Unknown | None = None  # for a function's nodes, another unknown that has its values in cells


class FaceValues(Unknown):
    """A density on each boundary face, with masks of what the terms do there. All other faces are walls."""

    def __init__(self, places: Places) -> None:
        super().__init__(len(places.cells))
        self._places = places
        self.has_term, self.has_law, self.is_fixed, self.is_solved = np.zeros((4, self.size), bool)
        self.counts_crossing = np.zeros(self.size, bool)  # where the flux to the opposite face counts as an outflow

    def mark(self, faces: Array, has_law: bool = False, is_fixed: bool = False) -> None:
        """Note that a term acts on these faces. It has a law there if its effect depends on the face's value."""
        self.has_term |= faces
        self.has_law |= faces & (has_law or is_fixed)
        self.is_fixed |= faces & is_fixed

    @property
    def is_crossed(self) -> Array:
        """Interior faces that take the place of the edge across them."""
        return (self.has_term | self.is_solved) & self._places.graph.boundary.is_inside & ~self.is_fixed

    @property
    def is_linked(self) -> Array:
        """Where the flux between the cell and the face is needed."""
        return self.has_law | self.is_solved | self.is_crossed

    # The rest is for when all terms are known.

    @cached_property
    def any_open(self) -> bool:
        return anywhere(self._places.graph.comm, (self.has_term | self.is_solved).any())

    @cached_property
    def any_solved(self) -> bool:
        return anywhere(self._places.graph.comm, self.is_solved.any())

    @cached_property
    def any_crossed(self) -> bool:
        return anywhere(self._places.graph.comm, self.is_crossed.any())

    @cached_property
    def uncut_edges(self) -> Array | None:
        """Zero for edges whose faces take their place, and one for the rest. None if that is all of them."""
        is_cut = (self.has_term | self.is_solved) & self._places.graph.boundary.is_inside
        any_cut = anywhere(self._places.graph.comm, is_cut.any())
        return 1 - self._places.joints.at_tails(1.0 * is_cut) if any_cut else None


class Density(Unknown):
    """The average in each cell, with storage × dρ/dt = the sum of its terms. ``places`` has its own medium's weights.

    A Function of the Real space is a density of either sign, on a graph of one cell.
    """

    function: firedrake.Function

    def __init__(self, function: firedrake.Function, places: Places) -> None:
        super().__init__(places.graph.size, function)
        self.places, self.graph, self.storage = places, places.graph, places.graph.volumes
        self.is_number, self.is_constrained = is_parameter(function), False
        self.mesh = None if self.is_number else places.mesh
        self.has_gradient_energy = False  # If so, its equation is of fourth order.
        self.floor = 0.0  # Errors count against no smaller a norm than this.
        self.faces, self._cut = FaceValues(places), dict[Places, Places]()
        # These are filled in later: the terms that add to its equation or to its potential, and its flux.
        self.terms: list[Term] = []
        self.potential_terms: list[Term] = []
        self.flux: Flux
        self.block: slice  # in the vector of all densities

    @cached_property
    def parts(self) -> Parts:
        """Those of the system, whose masses may be conserved."""
        return self.graph.parts

    def set_storage(self, storage: Array) -> None:
        """The graph's volumes follow, so that its integrals are masses. A cell without storage keeps its own."""
        self.storage, self.is_constrained = storage, anywhere(self.graph.comm, (storage == 0).any())
        self.graph = replace(self.graph, volumes=np.where(storage > 0, storage, self.graph.volumes))

    def within_regions(self, places: Places) -> Places:
        """These places, with gradients that stop at the interior faces where this density may jump or kink."""
        if (uncut := self.faces.uncut_edges) is None:
            return places
        if places not in self._cut:
            edges = replace(places.graph.edges, weights=uncut * places.graph.edges.weights)
            self._cut[places] = Places(places.mesh, replace(places.graph, edges=edges))
        return self._cut[places]


Member = TypeVar("Member", bound=Unknown)


class Unknowns(Generic[Member]):
    """Some unknowns, one after the other in a vector."""

    def __init__(self, comm: Comm, members: Sequence[Member]) -> None:
        self.comm, self.layout = comm, Layout(comm, [unknown.size for unknown in members])
        self.blocks = dict(zip(members, self.layout.blocks))

    def __iter__(self) -> Iterator[Member]:
        return iter(self.blocks)

    def __len__(self) -> int:
        return len(self.blocks)

    def split(self, vector: Array) -> dict[Member, Array]:
        return {unknown: vector[block] for unknown, block in self.blocks.items()}

    def join(self, values: Mapping[Member, Array]) -> Array:
        """Unknowns that have no values are zero."""
        return np.concatenate([values[unknown] if unknown in values else np.zeros(unknown.size) for unknown in self])


class Densities(Unknowns[Density]):
    """The unknowns that have a time derivative. Time schemes work on their vector."""

    def __init__(self, comm: Comm, members: Sequence[Density]) -> None:
        super().__init__(comm, members)
        for density, block in self.blocks.items():
            density.block = block

    @cached_property
    def storage(self) -> Array:
        return self.join({density: density.storage for density in self})

    def masses(self, vector: Array) -> Array:
        """Σ storage × ρ for each density."""
        return total(self.comm, self.layout.sums(self.storage * vector))

    def norms(self, vector: Array) -> Array:
        """∫ |ρ| for each density, along the last axis."""
        values = np.abs(vector)
        return total(self.comm, np.array([values[..., d.block] @ d.graph.volumes for d in self]).T)

    @cached_property
    def volumes(self) -> Array:
        return self.join({density: density.graph.volumes for density in self})

    @cached_property
    def _is_signed(self) -> Array | None:
        numbers = {density: np.ones(density.size) for density in self if density.is_number}
        return self.join(numbers) > 0 if numbers else None

    def unsigned(self, vector: Array) -> Array:
        """The entries that must not be negative, and zero for the others. It may be the very same vector."""
        return vector if self._is_signed is None else np.where(self._is_signed, 0.0, vector)

    def any_negative(self, vector: Array) -> bool:
        """NaN counts too."""
        return anywhere(self.comm, np.count_nonzero(self.unsigned(vector) >= 0) < len(vector))

    def peaks(self, vector: Array) -> Array:
        """The largest |ρ_K| of each density."""
        return np.array([largest(self.comm, np.abs(values), 0.0) for values in self.split(vector).values()])

    def scales(self, vector: Array) -> Array:
        """The mean |ρ| of each density, as its unit. One that is zero borrows the least of the others'."""
        means = self.norms(vector) / [density.graph.volume for density in self]
        return np.where(means > NOTHING, means, min(means[means > NOTHING], default=1.0))

    def distance(self, left: Array, right: Array, floors: Array | float = 0.0) -> float:
        """In l1, relative to the larger mass or to its floor, for the density where that is largest."""
        sizes = np.maximum(self.norms(np.maximum(np.abs(left), np.abs(right))), floors)
        sizes = np.maximum(sizes, [density.floor for density in self])
        return float((self.norms(left - right) / (sizes + NOTHING)).max())

    def have_front(self, vector: Array) -> bool:
        """Whether some density of degenerate diffusion borders on vacuum."""
        degenerate = (values for density, values in self.split(vector).items() if density.flux.is_degenerate)
        return any(smallest(self.comm, values) <= EMPTY * largest(self.comm, values) for values in degenerate)

    def part_masses(self, vector: Array) -> Array:
        """By density and connected part of the mesh."""
        return np.array([d.parts.sums(d.storage * values) for d, values in self.split(vector).items()])

    def spread(self, by_part: Array) -> Array:
        """The vector that has, in each cell, the value for its density and part."""
        return self.join({density: row[density.parts.labels] for density, row in zip(self, by_part)})
