"""One species on the graph: from its coefficients and the potentials that it feels to its fluxes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..errors import InputError
from ..expressions import Live, Memo, Watch
from ..geometry import Graph
from ..model.conditions import Dirichlet, Outflow
from ..model.species import Model
from ..support.arrays import Array
from ..support.duals import Values, value_of, where
from .boundary import Conditions
from .diffusivity import Diffusivity
from .drift import drift_of
from .flux import LinearFlux, Link
from .formulas import Formula, cell_integrals
from .internal_energy import InternalEnergy
from .membranes import Membranes
from .places import Places
from .point import Point
from .potential import Felt, OwnPotential, Potential, sum_of
from .reconstruction import Reconstruction
from .symbols import Symbols

_RATES = PETSc.Log.Event("LandauRates")
_COEFFICIENTS = PETSc.Log.Event("LandauCoefs")


@dataclass(frozen=True, eq=False)
class Rates:
    """With frozen coefficients, |K| dρ/dt = gain - loss ρ - (net outflow along edges), but for the supply."""

    forward: Array
    backward: Array
    decay: Array | None  # times the volume
    leaving: Array  # through each piece, for each unit of its cell's density
    entering: Array  # through each piece
    loss: Array | None
    gain: Array | None


class Supply(NamedTuple):
    source: Values | None  # times the volume
    inflow: Values  # times the area


class SurfaceBalance(NamedTuple):
    leaving: Values  # all that the cells lose through each piece
    exchange: Values  # what the conditions take out, without inflows and reactions
    residual: Values | None  # of the equation for the surface density


class Medium(NamedTuple):
    """One species' own weights, and the scalar that multiplies them."""

    graph: Graph
    diffusivity: Expr | None
    require_unchanged: Callable[[], object]


def _absent(point: Point) -> Values | None:
    return None


class Transport:
    def __init__(
        self,
        index: int,
        model: Model,
        further_potential: Expr,
        medium: Medium,
        symbols: Symbols,
        places: Places,
        face_value: str,
    ) -> None:
        is_pointwise = face_value == "pointwise"
        if is_pointwise and model.internal_energy is not None:
            raise InputError("face_value='pointwise' is defined only for linear diffusion; use the default.")
        self.index, self.model, self.places, self.graph = index, model, places, places.graph
        self._is_pointwise, self._linear = is_pointwise, LinearFlux(self.graph)
        self.energy = None if model.internal_energy is None else InternalEnergy(model.internal_energy, symbols)
        self.reconstruction = Reconstruction(places, self.energy) if face_value == "reconstructed" else None
        self._require_unchanged = medium.require_unchanged
        self._own = places if medium.graph is self.graph else Places(medium.graph, places.is_used)
        self.conditions = Conditions(model.conditions, symbols, self._own)
        self.membranes = Membranes(model.membranes, symbols, medium.graph) if model.membranes else None
        if self.membranes and self.membranes.formulas and self.energy:
            raise InputError("A Membrane is defined only for linear diffusion.")
        if any(
            self.graph.edges.masks.keys() & set(self.graph.ids(own.ids))
            for own in model.bcs
            if isinstance(own, Outflow)
        ):
            raise InputError("Outflow cannot be given on interior facets. Use Dirichlet, Robin or a Reaction.")
        # Nothing passes a facet whose density is given: each side has its own flux to it.
        fixed = [
            self.graph.edges_of(own.ids) for own in model.bcs if isinstance(own, Dirichlet) and self.graph.edges.masks
        ]
        self._is_passed = ~np.any(fixed, axis=0) if fixed else None

        def formula(name: str) -> Formula | None:
            value = medium.diffusivity if name == "diffusivity" else getattr(model, name)
            return None if value is None else symbols.formula(value, name, is_supply=name == "source")

        self.confinement, source, decay, diffusivity = map(formula, ("potential", "source", "decay", "diffusivity"))
        whole = self.confinement
        if not isinstance(further_potential, ufl.classes.Zero):
            total = further_potential if model.potential is None else further_potential + model.potential
            whole = symbols.formula(total, "The potential, with the slope of joint_energy,")
        self.potential = OwnPotential(whole, self._linear, is_pointwise) if whole else None
        self._diffusivity = Diffusivity(diffusivity, self._own) if diffusivity else None
        self._drift = None if model.drift is None else drift_of(model.drift, symbols, medium.graph)
        self.source = cell_integrals(source, self.graph) if source else _absent
        self.decay = cell_integrals(decay, self.graph, non_negative=True) if decay else _absent

        self.supplies = [item for item in (source, *(datum.formula for datum in self.conditions.inflows)) if item]
        moving = [
            whole,
            diffusivity,
            self._drift and self._drift.formula,
            decay,
            *(self.membranes.formulas if self.membranes else ()),
        ]
        coefficients = [item for item in (*moving, *(datum.formula for datum in self.conditions.surroundings)) if item]
        self.holds_state = any(item.holds_state for item in (*coefficients, *self.supplies))
        self.holds_time = any(symbols.is_clock(node) for item in coefficients for node in item.terminals)
        self.has_live_diffusivity = bool(diffusivity and diffusivity.holds_state)
        self.is_degenerate = self.energy is not None or self.has_live_diffusivity
        self._version = Live(
            Watch(self.graph.comm, *(node for item in coefficients for node in item.terminals)), object
        )
        self._rates: Memo[Rates] = Memo()

    @property
    def is_open(self) -> bool:
        return bool(self.model.conditions) or self.conditions.has_surface

    @property
    def keeps_mass(self) -> bool:
        """But for reactions."""
        return not self.model.conditions and self.model.source is None and self.model.decay is None

    @property
    def has_free_energy(self) -> bool:
        return not self.membranes or not self.membranes.partitions_hold_state

    def surface_data(self) -> list[tuple[Formula, Array]]:
        """All that is evaluated on the surface."""
        parts = [
            self._diffusivity,
            self._drift,
            None if not self.potential or self.potential.is_extrapolated else self.potential,
        ]
        needed = [(part.formula, self.conditions.is_needed) for part in parts if part and self.is_open]
        return needed + [(own.formula, own.pieces) for own in (*self.conditions.surroundings, *self.conditions.inflows)]

    def own_potential(self, point: Point) -> Potential | None:
        return self.potential.inside(point) if self.potential else None

    def supply(self, point: Point) -> Supply:
        with _COEFFICIENTS:
            return Supply(self.source(point), self.conditions.inflow(point))

    def inner_link(self, point: Point, own: Potential | None, felt: Felt, with_drift: bool = True) -> Link:
        self._require_unchanged()
        felt = [(1.0, own), *felt] if own else felt
        conductance = self._diffusivity.of_edges(point) if self._diffusivity else self._own.graph.edges.weights
        jumps = sum_of([(weight, potential.jumps) for weight, potential in felt])
        if self._is_pointwise and felt:
            sags = sum_of([(weight, potential.sags) for weight, potential in felt])
            conductance = conductance * self._linear.pointwise_factor(jumps, sags)
        link = Link(conductance, conductance * jumps)
        flow = self._drift.through_edges(point) if self._drift and with_drift else None
        if flow is not None:
            link = Link(conductance, link.bias - flow)
        if self.membranes and self.membranes.formulas:
            ends = self._diffusivity.at_ends(point) if self._diffusivity else (np.ones(()),) * 2
            link = self.membranes(link, point, ends, jumps, np.zeros(()) if flow is None else flow)
        return (
            link if self._is_passed is None else Link(self._is_passed * link.conductance, self._is_passed * link.bias)
        )

    def flux_link(self, point: Point, own: Potential | None, felt: Felt, with_drift: bool = True) -> Link:
        """The inner link, with any reconstructed face values."""
        link = self.inner_link(point, own, felt, with_drift)
        if not (self.reconstruction and (own or felt or (self._drift and with_drift))):
            return link
        with _RATES:
            return self.reconstruction(
                link, (point.densities if point.profiles is None else point.profiles)[self.index]
            )

    def _outer_link(self, point: Point, own: Potential | None, felt: Felt) -> Link:
        is_needed, rises = self.conditions.is_needed, [(weight, potential.rises) for weight, potential in felt]
        if self.potential and own:
            rises.append((1.0, self.potential.rises(point, own, is_needed)))
        conductance = self._diffusivity.of_pieces(point, is_needed) if self._diffusivity else self._own.weights
        bias = conductance * sum_of(rises)
        return Link(conductance, bias - self._drift.through_pieces(point, is_needed) if self._drift else bias)

    def flux(self, link: Link, tails: Values, heads: Values) -> Values:
        with _RATES:
            return (self.energy or self._linear).flux(link, tails, heads)

    def _robin_share(self, link: Link, transfer: Values) -> Values:
        """The density at the foot is eliminated: half a cell and the Robin layer act in series."""
        return transfer / np.maximum(transfer + self._linear.rates(link)[1], 1e-300)

    def surface_balance(self, point: Point, own: Potential | None, felt: Felt, entering: Values) -> SurfaceBalance:
        """``entering`` is what inflows and reactions bring to each piece."""
        conditions, link = self.conditions, self._outer_link(point, own, felt)
        inside = self.places.behind(point.densities[self.index])
        outside, transfer = conditions.outside(point), conditions.transfer(point)
        surface = point.surfaces[self.index] if conditions.has_surface else outside
        if self.energy:
            self.energy.require_convex(
                np.where(conditions.is_dirichlet | conditions.is_solved, value_of(surface), value_of(inside))
            )
        across = self.flux(link, inside, surface)
        if conditions.has_surface:
            robin = transfer * (np.maximum(surface, 0.0) - outside)
        else:
            robin = transfer * (inside - outside) if self.energy else self._robin_share(link, transfer) * across
        carried = where(conditions.is_outflow, np.maximum(-link.bias, 0.0) * inside, 0.0)
        exchange = where(conditions.is_dirichlet, across, where(conditions.is_robin, robin, carried))
        if not conditions.has_surface:
            return SurfaceBalance(exchange - entering, exchange, None)

        # Where nothing can cross the half cell, the surface has the cell's density, and the cell takes its flux.
        is_blocked = value_of(link.conductance) == 0
        if self.energy:
            is_blocked |= self.energy.is_immobile(value_of(inside)) & self.energy.is_immobile(value_of(surface))
        is_layered = conditions.is_robin & (value_of(transfer) > 0)
        is_balanced = conditions.is_needed & ~conditions.is_dirichlet & (~is_blocked | is_layered)
        copied = self.places.weights * (surface - where(conditions.is_dirichlet, outside, inside))
        # Fast kinetics cancel to round-off in the conditions' own flux, but not in that across the half cell.
        leaving = where(is_balanced | conditions.is_dirichlet, across, exchange - entering)
        return SurfaceBalance(leaving, exchange, where(is_balanced, exchange - entering - across, copied))

    def rates(self, point: Point, felt: Felt) -> Rates:
        """For a point of plain arrays. It is the very same object as before, if nothing has changed."""
        if felt or self.energy or self.holds_state or (self.reconstruction and (self.potential or self._drift)):
            return self._new_rates(point, felt)
        return self._rates(lambda _: self._new_rates(point, felt), self._version())

    def _new_rates(self, point: Point, felt: Felt) -> Rates:
        with _COEFFICIENTS:
            own, decay = self.own_potential(point), self.decay(point)
            link, density = self.flux_link(point, own, felt), point.densities[self.index]
        with _RATES:
            pair = self.energy.rates(link, *self.graph.ends(density)) if self.energy else self._linear.rates(link)
        if not self.is_open:
            nothing = np.zeros(len(self.places.cells))
            return Rates(*pair, decay, nothing, nothing, decay, None)
        leaving, entering = self._surface_rates(point, self._outer_link(point, own, felt))
        loss, gain = self.places.sum_by_cell(leaving), self.places.sum_by_cell(entering)
        return Rates(*pair, decay, leaving, entering, loss if decay is None else loss + decay, gain)

    def _surface_rates(self, point: Point, link: Link) -> tuple[Array, Array]:
        conditions = self.conditions
        outside, transfer = value_of(conditions.outside(point)), conditions.transfer(point)
        if self.energy:
            outward, inward = self.energy.rates(link, self.places.behind(point.densities[self.index]), outside)
            robin = transfer, transfer
        else:
            (outward, inward), share = self._linear.rates(link), self._robin_share(link, transfer)
            robin = share * outward, share * inward
        kinds = [conditions.is_dirichlet, conditions.is_robin, conditions.is_outflow]
        leaving = np.select(kinds, [outward, robin[0], np.maximum(-link.bias, 0)], 0.0)
        return leaving, np.select(kinds[:2], [inward, robin[1]], 0.0) * outside
