"""One species on the graph: from its coefficients and a potential to the rates of its equation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..errors import InputError
from ..expressions import Live, Memo, Sites, Watch, averaged, sampled, share_storage, terminals_of
from ..geometry import Graph
from ..model.species import Model
from ..solvers.matrix import EdgeSums
from ..support import internals
from ..support.arrays import Array
from ..support.parallel import require
from .boundary import OpenBoundary
from .drift import Drift, Flow
from .flux import LinearFlux
from .internal_energy import InternalEnergy

_RATES = PETSc.Log.Event("LandauRates")


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The model's data at one time. Arrays named for links run over the edges, then the open pieces."""

    potential: Array | None  # V at the centroids
    forces: Array  # of V; see Transport.forces
    conductance: Array  # of links
    flow: Array | None  # through links
    decay: Array | None  # times the volume
    outside: Array
    transfer: Array


@dataclass(frozen=True, eq=False)
class Supply:
    source: Array | None  # times the volume
    inflow: Array


@dataclass(frozen=True, eq=False)
class Rates:
    """|K| dρ/dt = gain - loss ρ - (net outflow along edges), but for the supply."""

    forward: Array
    backward: Array
    leaving: Array  # through each open piece, for each unit of its cell's density
    entering: Array  # through each open piece
    loss: Array | None
    gain: Array | None


def _plus(left: Array | None, right: Array | None) -> Array | None:
    return left if right is None else right if left is None else left + right


class Transport:
    def __init__(
        self, model: Model, mesh: internals.Mesh, graph: Graph, is_pointwise: bool, densities: Sequence[Any]
    ) -> None:
        if is_pointwise and model.internal_energy is not None:
            raise InputError("face_value='pointwise' is defined only for linear diffusion; use the default.")
        self.model, self.graph, self._is_pointwise = model, graph, is_pointwise
        self.sums, self._flux = EdgeSums(graph), LinearFlux(graph)
        self.energy = None if model.internal_energy is None else InternalEnergy(model.internal_energy, graph.comm)
        self.boundary, self.is_open = OpenBoundary(model.bcs, mesh, graph), bool(model.bcs)
        self.edge_count = len(graph.edges.tails)
        self.link_count = self.edge_count + len(self.boundary.cells)

        def optional(expression: Any, build: Any, *arguments: Any, **options: Any) -> Any:
            return (lambda: None) if expression is None else build(expression, mesh, *arguments, **options)

        centroids = Sites.centroids(graph)
        self.potential = optional(model.potential, sampled, centroids, "potential")
        self._diffusivity = optional(model.diffusivity, sampled, centroids, "diffusivity", non_negative=True)
        self._is_quasilinear = model.diffusivity is not None and share_storage(
            terminals_of(model.diffusivity), densities
        )
        self._decay = optional(model.decay, sampled, centroids, "decay", non_negative=True)
        self._source = optional(model.source, averaged, graph, "source")
        self._drift = optional(model.drift, Drift, graph)
        at_faces = model.potential if is_pointwise else None
        self._face_potential = optional(
            at_faces, sampled, None if at_faces is None else Sites.faces(graph), "potential"
        )
        self._foot_potential: Any = lambda: None
        if self.is_open and model.potential is not None and (reader := self.boundary.potential_reader(model.potential)):
            self._foot_potential = Live(Watch(graph.comm, model.potential), lambda: reader.read(True, True))

        terms = model.potential, model.diffusivity, model.decay, model.source, model.drift
        self.expressions = [term for term in terms if term is not None] + self.boundary.expressions
        self._memos: dict[str, Memo[Any]] = {
            name: Memo() for name in ("forces", "conductance", "coefficients", "supply", "rates")
        }

    @property
    def keeps_mass(self) -> bool:
        return not self.is_open and self.model.source is None and self.model.decay is None

    @property
    def is_gradient_flow(self) -> bool:
        return self.keeps_mass and self.model.drift is None

    def coefficients(self) -> Coefficients:
        """The current coefficients: the very same object as before, unless one has changed."""
        potential = self.potential()
        forces = self._memos["forces"](self._own_forces, potential, self._face_potential(), self._foot_potential())
        conductance = self._memos["conductance"](self._conductance, self._diffusivity())
        data = potential, forces, conductance, self._drift(), self._decay(), *self.boundary.surroundings()
        return self._memos["coefficients"](self._coefficients, *data)

    def supply(self) -> Supply:
        return self._memos["supply"](self._supply, self._source(), self.boundary.inflow())

    def _supply(self, source: Array | None, inflow: Array) -> Supply:
        return Supply(None if source is None else source * self.graph.volumes, inflow)

    def _coefficients(
        self,
        potential: Array,
        forces: Array,
        conductance: Array,
        flow: Flow | None,
        decay: Array | None,
        *outside: Array,
    ) -> Coefficients:
        through = None if flow is None else np.concatenate([flow.edges, flow.pieces[self.boundary.is_open]])
        decay = None if decay is None else decay * self.graph.volumes
        return Coefficients(potential, forces, conductance, through, decay, *outside)

    def _conductance(self, diffusivity: Array | None) -> Array:
        """The two halves of an edge are resistances in series, which is exact for a jump at the face."""
        edges = self.graph.edges
        weights = np.concatenate([edges.weights, self.boundary.weights])
        if diffusivity is None:
            return weights
        tails, heads = self.graph.ends(diffusivity)
        if self._is_quasilinear:
            require(
                self.graph.comm,
                ((tails == 0) == (heads == 0)).all(),
                "A diffusivity that vanishes with the density would freeze its front. "
                "Give the diffusion as internal_energy=H, with diffusivity ρH″(ρ).",
            )
        with np.errstate(divide="ignore", over="ignore"):
            means = 1 / (edges.fractions / tails + (1 - edges.fractions) / heads)
        return weights * np.concatenate([means, self.boundary.at_cells(diffusivity)])

    def _own_forces(self, at_cells: Array | None, at_faces: Array | None, at_feet: Array | None) -> Array:
        if at_cells is None:
            return np.zeros(self.link_count + self.edge_count * self._is_pointwise)
        forces = self.forces(at_cells if at_faces is None else np.concatenate([at_cells, at_faces]))
        if at_feet is not None:
            forces[self.edge_count : self.link_count] = at_feet - self.boundary.at_cells(at_cells)
        return forces

    def forces(self, potential: Array) -> Array:
        """A potential's rise along each link; for pointwise face values, followed by its sag at the faces.

        The potential is given at the centroids, and for pointwise face values then at the faces.
        """
        graph, count = self.graph, self.edge_count
        forces = np.empty(self.link_count + count * self._is_pointwise)
        self._flux.jumps(potential[: graph.size], forces[:count])
        if self.is_open:
            forces[count : self.link_count] = self.boundary.extrapolated(forces[:count])
        if self._is_pointwise:
            linear = graph.ends(potential[: graph.size])[0] + graph.edges.fractions * forces[:count]
            forces[self.link_count :] = potential[graph.size :] - linear
        return forces

    def rates(self, coefficients: Coefficients, forces: Array | None, density: Array, slopes: bool = False) -> Rates:
        """The rates under V and these further forces. With ``slopes``, their linearisation in the density."""
        with _RATES:
            if self.energy is None and forces is None:
                return self._memos["rates"](self._rates, coefficients, None, None, False)
            return self._rates(coefficients, forces, density, slopes)

    def _rates(self, coefficients: Coefficients, forces: Array | None, density: Array, slopes: bool) -> Rates:
        count, boundary = self.edge_count, self.boundary
        forces = coefficients.forces if forces is None else coefficients.forces + forces
        conductance = coefficients.conductance
        if self._is_pointwise:
            conductance = conductance.copy()
            conductance[:count] *= self._flux.pointwise_factor(forces[:count], forces[self.link_count :])
        bias = conductance * forces[: self.link_count]
        if coefficients.flow is not None:
            bias -= coefficients.flow
        if self.energy is None:
            forward, backward = self._flux.rates(conductance, bias)
        else:
            tails, heads = self.graph.ends(density)
            ends = np.hstack([[tails, heads], [boundary.at_cells(density), coefficients.outside]])
            linearised = self.energy.slopes if slopes else self.energy.rates
            forward, backward = linearised(ends, conductance, bias)
        rates = Rates(forward[:count], backward[:count], forward[count:], backward[count:], coefficients.decay, None)
        return self._with_conditions(rates, coefficients, bias[count:]) if self.is_open else rates

    def _with_conditions(self, rates: Rates, coefficients: Coefficients, bias: Array) -> Rates:
        """Turn the rates between each open piece's cell and its foot into those of its condition."""
        boundary, transfer = self.boundary, coefficients.transfer
        outward, inward = rates.leaving, rates.entering
        if self.energy is None:
            # The density at the foot is eliminated: half a cell and the Robin layer act in series.
            share = np.divide(transfer, transfer + inward, out=np.zeros_like(transfer), where=transfer > 0)
            robin = share * outward, share * inward
        else:
            robin = transfer, transfer
        kinds = [boundary.is_dirichlet, boundary.is_robin, boundary.is_outflow]
        leaving = np.select(kinds, [outward, robin[0], np.maximum(-bias, 0)], 0.0)
        entering = np.select(kinds[:2], [inward, robin[1]], 0.0) * coefficients.outside
        loss = _plus(rates.loss, boundary.sum_by_cell(leaving))
        return replace(rates, leaving=leaving, entering=entering, loss=loss, gain=boundary.sum_by_cell(entering))

    def gain(self, rates: Rates, supply: Supply) -> Array | None:
        """All that enters each cell in unit time, whatever its density."""
        inflow = self.boundary.sum_by_cell(supply.inflow) if self.is_open else None
        return _plus(_plus(rates.gain, supply.source), inflow)

    def change(self, rates: Rates, supply: Supply, density: Array) -> Array:
        """|K| dρ/dt."""
        change = -self.sums.outflow(rates.forward, rates.backward, density)[0]
        if (gain := self.gain(rates, supply)) is not None:
            change += gain
        return change if rates.loss is None else change - rates.loss * density

    def edge_fluxes(self, rates: Rates, density: Array) -> Array:
        tails, heads = self.graph.ends(density)
        return rates.forward * tails - rates.backward * heads
