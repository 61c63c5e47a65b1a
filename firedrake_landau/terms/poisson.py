"""A repulsive field, in a form that holds for any Debye length.

The cell averages Pφ of a continuous φ are too few to balance every pattern of charge, and some patterns of φ have no
averages. Once the Debye length is below a cell, nothing else restrains either. So the densities see

    ψ = Pφ + τ (c − κ ψ),        c = Σ q_j ρ_j + f,

which adds the potential that a cell's net charge makes within that cell. In one dimension τ = h² / 12ε, and without
screening ψ is the exact average. The term is linear and symmetric, and as ε → 0 it makes each cell neutral.

A coupled solve has ψ as an unknown, since c then cancels to round-off. With θ = 1 / (1 + κ τ),

    −∇·(ε ∇φ) + θ κ φ = θ (ψ/θ − Pφ) / τ,        (ψ/θ − Pφ) / τ = c.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from weakref import WeakKeyDictionary

import firedrake
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..discrete import (
    AlgebraicTerm,
    Density,
    Extrapolation,
    Formula,
    Place,
    Potential,
    State,
    Symbols,
    Unknown,
    cached,
    cell_integrals,
    sum_of,
)
from ..expressions import Live, Watch
from ..expressions.program import Input
from ..geometry import Graph
from ..model.fields import Field
from ..solvers import Constraint, multiply
from ..support import EPSILON, TINY, Array, Dual, Values, anywhere, as_dual, everywhere, largest, total, value_of
from .field_equation import FieldEquation
from .fields import FieldTerm

_ROUND_OFF = 16 * EPSILON  # of ψ, relative to its terms
_NEUTRAL = 0.1  # A cell whose net charge is below this share of its charges is neutral.
_STEEP = 0.5  # So many thermal volts within a neutral cell are a layer that the cell cannot hold.
_THIN_LAYER = (
    "A double layer is far thinner than its cells, so the mesh decides the charge in it and the time that it takes to "
    "form. Grade the mesh down to the Debye length there."
)
_LOST = (
    "The permittivity is so small that the round-off of the densities makes a notable field. Raise it: a Debye length "
    "of a millionth of the domain is as good as zero."
)
# ψ by the storage of the user's function, so that a new Stepper can report the fluxes of a steady state.
_LAST_SOLVED: WeakKeyDictionary[object, Array] = WeakKeyDictionary()


def is_repulsive(field: Field, symbols: Symbols) -> bool:
    """Whether it acts on some density, is not to be lagged, and starts with a strength that is nowhere negative."""
    if field.implicit is False or all(field.strength * charge == 0 for charge in field.charges):
        return False
    strength = symbols.formula(field.strength, "A Field's strength")
    return not strength.depends_on_unknowns and everywhere(
        symbols.mesh.comm, (strength.at(State({}), Place.CELLS) >= 0).all()
    )


def _inverse_variances(graph: Graph) -> Array:
    """1 / (ε τ) = Σ 1 / σ², for the variances σ² of each cell along its principal axes."""
    points, weights = graph.cells.shape.quadrature(2)
    offsets = graph.cells.positions(points) - graph.centroids[:, None]
    variances = np.linalg.eigvalsh(np.einsum("q,cqi,cqj->cij", weights / weights.sum(), offsets, offsets))
    return (1 / variances[:, -graph.dimension :]).sum(axis=1)


def _in_cells(expression: Expr, name: str, symbols: Symbols) -> Callable[[State], Values]:
    formula = symbols.formula(ufl.as_ufl(expression), f"A Field's {name}")
    return cached([formula], lambda state: formula.at(state, Place.CELLS))


class _WithTrace(Potential):
    """ψ in the cells, and φ itself on the boundary, but for a share on each face that is extrapolated from ψ."""

    def __init__(self, cells: Values, field: Formula, share: Callable[[State], Values]) -> None:
        super().__init__(field.places, cells)
        self._field, self._share = field, share

    def differences_to_feet(self, state: State) -> Values:
        to_trace = self._field.at(state, Place.FEET) - self.places.behind(self.cells)
        return to_trace + self._share(state) * (super().differences_to_feet(state) - to_trace)


class PoissonTerm(FieldTerm):
    """f is a charge like the species', with only its average in each cell. Otherwise no cell could be neutral."""

    def __init__(
        self, field: Field, unknown: Unknown, equations: list[FieldEquation], symbols: Symbols, drive: Expr
    ) -> None:
        """``drive`` is the largest potential of a species for each unit of φ."""
        self._graph = graph = symbols.places.graph
        self.cells, source = _CellPotential(self, graph.size), symbols.formula(field.source, "A Field's source")
        unknown.in_cells = self.cells.unknown
        inverse_variances = firedrake.Function(firedrake.FunctionSpace(symbols.mesh, "DG", 0))
        # Elements of higher degree have nearly all of the potential within a cell already.
        inverse_variances.dat.data_wo[:] = Input(field.function, ()).degree ** 4 * _inverse_variances(graph)
        stiffness = field.permittivity * inverse_variances
        theta = 1 / (1 + field.screening / (stiffness + TINY))
        super().__init__(replace(field, source=0, screening=theta * field.screening), unknown, equations, symbols)
        self._equation.is_anchored |= any(variable.unknown is unknown for variable in source.variables.values())
        self.formulas = [*self.formulas, *[source] * source.depends_on_unknowns]

        self._source, self._source_version = cell_integrals(source), Live(Watch(self._comm, *source.terminals), object)
        self._nodes, self._drive = symbols.formula(field.function, "A Field"), _in_cells(drive, "charge", symbols)
        self._permittivity = _in_cells(field.permittivity, "permittivity", symbols)
        self._stiffness = _in_cells(stiffness, "permittivity", symbols)  # 1 / τ
        self._theta = _in_cells(theta, "screening", symbols)
        self._has_condition = np.any([graph.boundary.is_inside, *map(graph.boundary_faces, self.ids)], axis=0)

    def implicit_share(self, extrapolation: Extrapolation | None) -> float:
        return 1.0

    def implicit_potential(self, state: State) -> Potential:
        return _WithTrace(state[self.cells.unknown], self._nodes, self._neutral_share)

    def _neutral_share(self, state: State) -> Values:
        """x / (1 + x) of the cell behind each face, with x = τ Σ strength q² ρ = h² / 12λ² for the Debye length λ.

        Without a condition, ∂φ/∂n falls to zero within λ of the face. φ spreads that fall over the whole cell, and so
        misses the ohmic drop in its neutral share. But a given voltage must act in full, and where every ion is fixed,
        only ∂φ/∂n = 0 decides the current.
        """
        charges, drives = self.weights()
        screening = sum_of((charges[d] * drive, np.maximum(state[d], 0.0)) for d, drive in drives.items())
        x = self._places.behind(screening / self._stiffness(state))
        is_reservoir = np.all([density.faces.is_fixed for density in self.driven], axis=0)
        return x / (1 + x) * ~(self._has_condition | is_reservoir)

    def charge(self, state: State) -> Values:
        return super().charge(state) + self._source(state) / self._graph.volumes

    def _thermal_voltage(self, state: State) -> float:
        drive = largest(self._comm, value_of(self._drive(state)))
        return (drive > 0) / (drive + TINY)

    def _within_cells(self, state: State) -> Values:
        """ψ/θ − Pφ. Its round-off counts against the thermal voltage at least, so that a field of zero converges."""
        gap = as_dual(state[self.cells.unknown] / self._theta(state) - self._equation.averages(state[self.unknown]))
        return Dual(gap.value, gap.magnitude + self._thermal_voltage(state), gap.derivatives)

    def residual(self, state: State) -> Values:
        return self._equation.residual(state, self._theta(state) * self._stiffness(state) * self._within_cells(state))

    def residual_in_cells(self, state: State) -> Values:
        return self._graph.volumes * (self._stiffness(state) * self._within_cells(state) - self.charge(state))

    def _version(self) -> list[object]:
        return [*super()._version(), self._source_version()]

    def _load(self, state: State) -> Values:
        return self._theta(state) * self.charge(state)

    def _plain_load(self, densities: Array) -> Dual:
        """θ c, for a linear field."""
        return as_dual(self._load(State(dict(self._all.split(densities).items()), densities)))

    def adopt(self, state: State) -> None:
        """For a linear field, the state may lack ψ."""
        if self.cells.unknown in state.values:
            _LAST_SOLVED[self._equation.field.function.dat] = state[self.cells.unknown]
            super().adopt(state)
        else:
            super().adopt(State(state.values | {self.cells.unknown: self._cells_of(state)}, state.densities))

    def _cells_of(self, state: State) -> Array:
        """ψ = θ (Pφ + τ c). The last coupled solve's is far more accurate, so it stands if it agrees to round-off."""
        load, graph = self._plain_load(state.densities), self._graph
        mean = self._equation.stiffness().floats * graph.integrate(load.value) / graph.volume
        cells = as_dual(
            self._theta(state) * self._equation.averages(state[self.unknown]) + (load - mean) / self._stiffness(state)
        )
        last = _LAST_SOLVED.get(self._equation.field.function.dat, cells.value)
        noise = _ROUND_OFF * (cells.magnitude + self._thermal_voltage(state))
        return last if everywhere(self._comm, (np.abs(last - cells.value) <= noise).all()) else cells.value

    def guess(self, densities: Array) -> Array:
        if not (self.is_nonlinear or self._known(densities)):
            nodes = self._equation.background().nodes + self.operator().apply(self._plain_load(densities).value)
            self.adopt(State({self.unknown: nodes}, densities))
        return self._nearest(densities)[self.unknown]

    def guess_in_cells(self, densities: Array) -> Array:
        nodes = self.guess(densities)
        return self._nearest(densities)[self.cells.unknown] if self._solutions else self._equation.averages(nodes)

    def energies(self, state: State) -> Iterable[tuple[Density, Array]]:
        """strength × (∫ c (ψ + θ Pφ) / 2 + the boundary's load on φ − ∫ (ε |∇φ|² + θ κ φ²) / 2)."""
        if self.driven:
            equation, densities, nodes = self._equation, state.densities, self.guess(state.densities)
            both = self.guess_in_cells(densities) / self._theta(state) + equation.averages(nodes)
            rest = total(self._comm, nodes @ (equation.data().load - multiply(equation.stiffness().matrix, nodes) / 2))
            energy = self._plain_load(densities).value * both / 2 + rest / self._graph.volume
            yield self.driven[0], self._strength_and_charges()[0] * energy

    def accuracy_warnings(self, start: State, state: State) -> Iterable[str]:
        yield from super().accuracy_warnings(start, state)
        charge, thermal, graph = as_dual(self.charge(state)), self._thermal_voltage(state), self._graph
        gap = state[self.cells.unknown] - self._equation.averages(state[self.unknown])
        is_layer = (np.abs(gap) > _STEEP * thermal) & (np.abs(charge.value) < _NEUTRAL * charge.magnitude)
        if anywhere(self._comm, thermal and is_layer.any()):
            yield _THIN_LAYER
        noise = EPSILON * graph.integrate(self._theta(state) * charge.magnitude) * graph.extent**2
        if noise > thermal * graph.integrate(self._permittivity(state)) > 0:
            yield _LOST

    def constraints(self, values: Array, block: slice, size: int) -> Iterable[Constraint]:
        """The mean charge is taken out of the cells' equations, which come next."""
        for constraint in super().constraints(values, block, size):
            shares, cells = np.zeros(size), slice(block.stop, block.stop + self._graph.size)
            constraint.rows[cells], shares[cells] = 1.0, self._graph.volumes / self._graph.volume
            yield constraint._replace(shares=shares)


class _CellPotential(AlgebraicTerm):
    """ψ, which its field works out."""

    description, is_gradient_flow = FieldTerm.description, True

    def __init__(self, field: PoissonTerm, size: int) -> None:
        self._field, self.unknown = field, Unknown(size)

    def residual(self, state: State) -> Values:
        return self._field.residual_in_cells(state)

    def guess(self, densities: Array) -> Array:
        return self._field.guess_in_cells(densities)

    def is_solved(self, densities: Array) -> bool:
        return self._field.is_solved(densities)
