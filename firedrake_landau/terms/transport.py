"""Diffusion and drift of one density: the flux −D ρ ∇(H′(ρ) + Φ) + u ρ, and the energy ∫ H(ρ).

Each edge, and each half edge from a centroid to a boundary face, gets a conductance c = D T and a drift
w = c ΔΦ − (the volume flux of u). flux.py and internal_energy.py turn those into a flux.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..discrete import ZERO, Density, Flux, HalfEdges, Place, Potentials, State, Symbols, potentials_of, sum_of
from ..discrete.faces import Elimination, face_values
from ..errors import InputError
from ..expressions import terminals_of
from ..expressions.bound import BoundProgram
from ..geometry.gradients import derivatives_at_faces
from ..model.species import Model
from ..support import TINY, Values, anywhere, total, value_of, where
from ..support.arrays import Array
from ..support.sparse import Gather
from .diffusivity import Diffusivity
from .drift import drift_of
from .flux import EdgeCoefficients, Ends, LinearDiffusion
from .internal_energy import InternalEnergy
from .materials import Medium
from .potentials import PotentialTerm
from .reconstruction import Reconstruction
from .singular import absorbing

_RATES = PETSc.Log.Event("LandauRates")
_COEFFICIENTS = PETSc.Log.Event("LandauCoefs")


class Transport(Flux):
    def __init__(self, density: Density, model: Model, medium: Medium, symbols: Symbols) -> None:
        self._is_pointwise = symbols.is_pointwise
        if self._is_pointwise and model.internal_energy is not None:
            raise InputError("face_value='pointwise' is defined only for linear diffusion; use the default.")
        self.density, self.model, self._medium = density, model, medium
        self.in_tensor = [] if medium.tensor is None else terminals_of(medium.tensor)
        self._mesh, self._places = symbols.mesh, symbols.places
        density.flux, self._graph, self._linear = self, symbols.places.graph, LinearDiffusion(symbols.places.graph)
        self.energy = None if model.internal_energy is None else InternalEnergy(model.internal_energy, density, symbols)
        self.diffusion = self.energy or self._linear
        self.reconstruction = Reconstruction(density, self._places, self.energy) if symbols.is_reconstructed else None
        factor = None if medium.factor is None else symbols.formula(medium.factor, "diffusivity")
        self._diffusivity = None if factor is None else Diffusivity(factor, density)
        self.velocity = None if model.drift is None else drift_of(model.drift, symbols, density.graph)
        self.outlets = np.zeros(density.faces.size, bool)  # the faces on which ``outlet_flow`` is wanted
        self._face_numbers = np.arange(density.faces.size, dtype=np.int32)

        self.formulas = [part.formula for part in (self._diffusivity, self.velocity) if part]
        self.has_picard_form = bool(self._diffusivity and self._diffusivity.formula.depends_on_unknowns)
        self.is_degenerate = self.energy is not None or self.has_picard_form
        self.is_gradient_flow, self.is_convex = self.velocity is None, not self.has_picard_form

    @property
    def is_nonlinear(self) -> bool:
        return self.energy is not None or super().is_nonlinear

    def face_values_read(self) -> Iterable[tuple[Density, Array]]:
        faces = self.density.faces
        yield from ((density, faces.is_linked) for formula in self.formulas for density in formula.densities)
        if self.energy:
            yield self.density, faces.is_linked & ~faces.is_fixed

    def require_unchanged(self) -> None:
        self._medium.require_unchanged()

    def without_derivative(self) -> Iterable[tuple[Expr, str]]:
        yield from ((node, "a tensor diffusivity, but for a scalar factor") for node in self.in_tensor)

    def reads_extrapolation(self) -> bool:
        return bool(self.reconstruction and (self.density.potential_terms or self.velocity))

    def coefficients(self, state: State, potentials: Potentials, with_velocity: bool = True) -> EdgeCoefficients:
        """Of the edges, with plain face values."""
        self.require_unchanged()
        conductance = self._diffusivity.of_edges(state) if self._diffusivity else self.density.graph.edges.weights
        differences = sum_of((factor, potential.differences) for factor, potential in potentials)
        if self._is_pointwise and potentials:
            deviations = sum_of((factor, potential.deviations) for factor, potential in potentials)
            conductance = conductance * self._linear.pointwise_factor(differences, deviations)
        drift = conductance * differences
        if self.velocity and with_velocity:
            drift = drift - self.velocity.through_edges(state)
        edges = EdgeCoefficients(conductance, drift)
        uncut = self.density.faces.uncut_edges
        return edges if uncut is None else edges.times(uncut)

    def _reconstructed(self, state: State, with_velocity: bool = True) -> EdgeCoefficients:
        with _COEFFICIENTS:
            edges = self.coefficients(state, potentials := potentials_of(self.density, state), with_velocity)
        if not (self.reconstruction and (potentials or (self.velocity and with_velocity))):
            return edges
        # A step iterates on the factors, so that each of its solves stays linear.
        profile = state.extrapolation.profiles()[self.density.block] if state.extrapolation else state[self.density]
        with _RATES:
            return self.reconstruction(edges, profile, state)

    def _half_edges(self, state: State, with_velocity: bool = True) -> EdgeCoefficients:
        faces, places, potentials = self.density.faces, self._places, potentials_of(self.density, state)
        conductance = self._diffusivity.of_half_edges(state) if self._diffusivity else self.density.places.weights
        differences = sum_of((factor, potential.differences_to_feet(state)) for factor, potential in potentials)
        if faces.any_crossed and potentials:
            # The two halves must add up to the whole edge's difference, or c exp(−Φ) would be no equilibrium.
            behind = places.behind(sum_of((factor, potential.cells) for factor, potential in potentials))
            across = places.face_fractions * (places.joints.opposite(behind) - behind)
            differences = where(faces.is_crossed, across, differences)
        flow = self.velocity.through_faces(state, faces.is_linked) if self.velocity and with_velocity else ZERO
        edges = EdgeCoefficients(conductance, conductance * differences - flow)
        if not potentials or self.is_degenerate:
            return edges
        k, p = self.exponents(state)
        if not anywhere(self._graph.comm, (is_singular := faces.is_fixed & (k != 0)).any()):
            return edges
        return absorbing(self.density, state, edges, conductance * (1 + k - p) + flow, is_singular)

    def exponents(self, state: State) -> tuple[Array, Array]:
        """k and p of singular.py."""
        terms = [term for term in self.density.potential_terms if isinstance(term, PotentialTerm)]
        k = sum_of((1, term.exponents(state)) for term in terms)
        return k, self._diffusivity.exponents(state) if self._diffusivity else ZERO

    def wall_exponents(self, state: State) -> Array:
        """α of singular.py, and zero on other faces."""
        k, p = self.exponents(state)
        is_singular = ~self.density.faces.is_linked & ((k != 0) | (p != 0))
        if self.is_nonlinear or not anywhere(self._graph.comm, is_singular.any()):
            return np.zeros(len(is_singular))
        conductance = self._diffusivity.of_half_edges(state) if self._diffusivity else self.density.places.weights
        flow = self.velocity.through_faces(state, is_singular) if self.velocity else ZERO
        return np.where(is_singular, -k - flow / np.maximum(conductance, TINY), 0.0)

    def along_edges(self, state: State) -> Values:
        if self.energy:
            self.energy.require_convex(value_of(state[self.density]))
        return self.along(self._reconstructed(state), state)

    def along(self, edges: EdgeCoefficients, state: State) -> Values:
        """The flux along the edges, with these coefficients."""
        with _RATES:
            return self.diffusion.flux(edges, self._ends(state))

    def _ends(self, state: State) -> Ends:
        extended, edges = self._graph.halo.extend(state[self.density]), self._graph.edges
        return Ends(extended, extended, edges.tails, edges.heads)

    def _half_ends(self, state: State, face_values: Values) -> Ends:
        return Ends(self._places.behind(state[self.density]), face_values, self._face_numbers, self._face_numbers)

    def edge_rates(self, state: State) -> tuple[Array, Array]:
        edges = self._reconstructed(state)
        with _RATES:
            return self.diffusion.rates(edges, self._ends(state) if self.energy else None)

    def face_rates(self, state: State, face_values: Array) -> tuple[Array, Array]:
        return self.diffusion.rates(self._half_edges(state), self._half_ends(state, face_values))

    def to_faces(self, state: State, face_values: Values, with_velocity: bool = True) -> HalfEdges:
        edges, ends = self._half_edges(state, with_velocity), self._half_ends(state, face_values)
        inside, is_blocked = ends.near, value_of(edges.conductance) == 0
        if not self.energy:
            outward, inward = self._linear.rates(edges)
            return HalfEdges(outward * inside - inward * face_values, outward, inward, is_blocked)
        values, faces = value_of(face_values), self.density.faces
        self.energy.require_convex(np.where(faces.is_fixed | faces.is_solved, values, value_of(inside)))
        is_blocked |= self.energy.is_immobile(value_of(inside)) & self.energy.is_immobile(values)
        linearised = edges
        if faces.any_crossed:
            # With the diffusivity ρH″ of both sides, since one may be empty.
            diffusivity = self.energy.diffusivity(np.maximum(inside, face_values))
            diffusivity = diffusivity + self._places.joints.opposite(diffusivity)
            linearised = EdgeCoefficients(edges.conductance * diffusivity, edges.drift)
        return HalfEdges(self.energy.flux(edges, ends), *self._linear.rates(linearised), is_blocked)

    @cached_property
    def _conormals(self) -> Array:
        """The normals times the tensor, at the faces' centres."""
        if (tensor := self._medium.tensor) is None:
            return self._graph.boundary.normals
        program = BoundProgram(ufl.dot(tensor, ufl.FacetNormal(self._mesh)), self._mesh, "diffusivity", True)
        return np.nan_to_num(self._places.sites(Place.HOSTS if program.has_jumps else Place.CENTRES).evaluate(program))

    @cached_property
    def _fit(self) -> Gather:
        return derivatives_at_faces(self.density.graph, self.outlets & (self.density.places.areas > 0), self._conormals)

    def outlet_flow(self, state: State) -> Values:
        """The volume flux of u − D ∇Φ through the ``outlets``. The half edges' drift would be only first order."""
        flow = self.velocity.through_faces(state, self.outlets) if self.velocity else ZERO
        derivative = sum_of(
            (factor, potential.derivatives_at_faces(state, self._conormals, lambda cells: self._fit(cells)))
            for factor, potential in potentials_of(self.density, state)
            if potential.carries_outflow
        )
        if self._diffusivity and derivative is not ZERO:
            derivative = self._diffusivity.on_faces(state, self.outlets) * derivative
        return flow - self.density.places.areas * derivative

    def energies(self, state: State) -> Iterable[tuple[Density, Array]]:
        yield self.density, self.diffusion.energy(state[self.density])

    def require_defined(self, state: State) -> None:
        if self.energy:
            self.energy.require_convex(state[self.density])
        self.coefficients(state, [])

    def dissipation(self, state: State) -> float:
        """Σ |F (μ_L − μ_K)| over edges and pairs of faces, for μ = H′ + Φ − log(solubility). F leaves out u."""
        density, graph, places, potentials = self.density, self._graph, self._places, potentials_of(self.density, state)
        fluxes = self.along(self._reconstructed(state, with_velocity=False), state)
        chemical = self.diffusion.chemical_potential(state[density])
        differences = sum_of([(1, graph.differences(chemical)), *((f, p.differences) for f, p in potentials)])
        # A flux and its difference have opposite signs, except by round-off when both vanish.
        dissipation = graph.sum_edges(np.abs(fluxes * differences))
        if density.faces.any_crossed:
            flux, outward, inward, _ = self.to_faces(state, values := face_values(density, state), with_velocity=False)
            elimination = Elimination(density, state, outward, inward)
            behind = places.behind(sum_of([(1, chemical), *((f, p.cells) for f, p in potentials)]))
            behind = behind - np.log(elimination.contact.solubility)
            crossing = elimination.crossing(flux + inward * values)
            differences = behind - places.joints.opposite(behind)
            dissipation += total(graph.comm, np.abs(crossing * differences).sum()) / 2
        return dissipation
