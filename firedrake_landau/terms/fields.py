"""A field φ as a term: −∇·(ε ∇φ) + κ φ = Σ q_j ρ_j + f, and density i gains the potential strength × q_i φ.

A linear field is an interaction whose G solves that equation, so a scheme may extrapolate it. Otherwise, and by default
if it repels, its nodal values are solved for together with the densities.
"""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from ..discrete import AlgebraicTerm, Density, Extrapolation, Potential, State, Symbols, Unknown
from ..expressions import Live, Watch
from ..model.fields import Field
from ..solvers import Constraint, Group, Layout, SolverOptions
from ..support import Dual, Values, anywhere, as_dual, everywhere, largest, one_call_with_data, total
from ..support.arrays import EPSILON, Array, Blend
from .field_equation import FieldEquation
from .field_operator import FieldOperator
from .interactions import Interaction, Weights

_REMEMBERED = 9  # Enough solutions for the six levels of an extrapolation, and a few rejected steps between them.
_SOLVED = 200 * EPSILON  # A residual this small, relative to its terms, is what a solve leaves.
_SAME_CHARGE = 1e-4  # A change in the net charge below this share of all charges is put down to quadrature.
_NEEDS_CONDITION = (
    "The total charge has changed, which a Field without a condition cannot allow: a uniform background has taken up "
    "the difference. Give the Field a DirichletBC where the current leaves."
)


class _Solution(NamedTuple):
    state: State
    version: list[object]  # of the data


class FieldTerm(Interaction, AlgebraicTerm):
    description = "the nonlinear Fields"

    def __init__(self, field: Field, unknown: Unknown, equations: list[FieldEquation], symbols: Symbols) -> None:
        """The field has a uniform charge for each density. Its equation joins ``equations``, which it may read."""
        super().__init__(symbols)
        equations.append(equation := FieldEquation(unknown, field, symbols))
        self._equation, self.unknown, self._symbols, densities = equation, unknown, symbols, symbols.densities
        strength, charges = field.strength, field.charges
        self._equations, self._comm = equations, densities.comm
        self._strength_and_charges = symbols.numbers([strength, *charges], "A Field's strength or charge")
        self._charged = [density for density, charge in zip(densities, charges) if charge != 0]
        self.driven = self._charged if strength != 0 else []
        self.formulas = [integral.formula for integral in equation.nonlinear_integrals]
        self.ids = [*field.fluxes, *(condition.sub_domain for condition in field.bcs)]
        self._averages = Layout(self._comm, [symbols.places.graph.size])
        self._nodes_layout = Layout(self._comm, [unknown.size])
        self._data_version: Live[object] | None = None
        self._solutions: deque[_Solution] = deque(maxlen=_REMEMBERED)

    @property
    def is_nonlinear(self) -> bool:
        return bool(self.formulas)

    @property
    def has_free_energy(self) -> bool:  # type: ignore[override]
        return not (self.is_nonlinear and self.driven)

    @property
    def is_convex(self) -> bool:  # type: ignore[override]
        return not self.is_nonlinear and (self._strength_and_charges()[0] >= 0 or not self.driven)

    def weights(self) -> tuple[Weights, Weights]:
        strength, *numbers = self._strength_and_charges()
        charges = {density: charge for density, charge in zip(self._all, numbers) if density in self._charged}
        return charges, {density: strength * charges[density] for density in self.driven}

    def implicit_share(self, extrapolation: Extrapolation | None) -> float:
        choice = self._equation.field.implicit
        is_implicit = self.is_nonlinear or (self._strength_and_charges()[0] > 0 if choice is None else choice)
        return 1.0 if is_implicit else super().implicit_share(extrapolation)

    def is_coupled(self, extrapolation: Extrapolation | None) -> bool:
        return self.unknown in self._symbols.unknowns_read or self.is_implicit(extrapolation)

    def fast_modes(self) -> Iterable[Mapping[Density, float]]:
        """The charge, which relaxes in the dielectric time."""
        return [self.weights()[0]] if self.driven and self.implicit_share(Extrapolation([])) else []

    def accuracy_warnings(self, start: State, state: State) -> Iterable[str]:
        if self._is_floating_plasma():
            before, after = (as_dual(self.charge(each)) for each in (start, state))
            integrate = self._places.graph.integrate
            if abs(integrate(after.value - before.value)) > _SAME_CHARGE * integrate(after.magnitude):
                yield _NEEDS_CONDITION

    def _is_floating_plasma(self) -> bool:
        """Whether charges of both signs repel in a field that nothing anchors. The total is then Gauss's law's."""
        strength, *charges = self._strength_and_charges()
        return strength > 0 and min(charges) < 0 < max(charges) and self._equation.stiffness().floats

    def face_values_read(self) -> Iterable[tuple[Density, Array]]:
        for integral in self._equation.nonlinear_integrals:
            if integral.ids is not None:
                yield from ((d, self._places.graph.boundary_faces(integral.ids)) for d in integral.formula.densities)

    def operator(self) -> FieldOperator:
        return self._equation.operator()

    def background(self) -> tuple[Array, float]:
        background = self._equation.background()
        return background.nodes, self._strength_and_charges()[0] * background.energy

    def potential(self, response: Values) -> Potential:
        return Potential(self._places, self._equation.averages(response))

    def implicit_potential(self, state: State) -> Potential:
        return Potential(self._places, state.named(self._equation.averages(state[self.unknown]), self._averages))

    @one_call_with_data
    def response(self, blend: Blend) -> Array:
        if len(blend) == 1 and (known := self._known(blend[0][1])):
            return known[self.unknown]
        return super().response(blend)

    def differentiated_response(self, state: State, densities: Dual) -> Values:
        """δφ = −A⁻¹ δr, where r is the residual at fixed φ, and A is symmetric."""
        nodes, layout = self.response([(1.0, densities.value)]), self._nodes_layout
        lagged = State(dict([(self.unknown, nodes), *self._all.split(densities).items()]))
        lagged.controls, solve = state.controls, self._equation.correction
        return state.linearised([self.residual(lagged)], layout, layout, nodes, solve, solve)[0]

    def without_derivative(self) -> Iterable[tuple[Expr, str]]:
        return self._equation.without_derivative()

    def charge(self, state: State) -> Values:
        """With the magnitude of its terms even for fixed densities, since their round-off is that of a zero field."""
        return self.operand({density: as_dual(state[density]) for density in self._charged})

    def _load(self, state: State) -> Values:
        """What the equation for the nodes takes for the charge."""
        return self.charge(state)

    def residual(self, state: State) -> Values:
        return self._equation.residual(state, self._load(state))

    def replaceable_data(self) -> Sequence[object]:
        return self._equation.boundary_values()

    def _version(self) -> list[object]:
        """Objects that are replaced, or numbers that change, whenever the solution for given densities may."""
        if not self.is_nonlinear:
            return [self._equation.background(), *self.weights()[0].values()]
        if self._data_version is None:
            data = (node for node in self._symbols.terminals if node is not self._symbols.source_clock)
            self._data_version = Live(Watch(self._comm, *data), object)
        return [self._data_version(), *(equation.data() for equation in self._equations)]

    def _known(self, densities: Array) -> State | None:
        found = (
            state for state, version in self._solutions if state.densities is densities and version == self._version()
        )
        return next(found, None)

    def is_solved(self, densities: Array) -> bool:
        return not self.is_nonlinear or self._known(densities) is not None

    def adopt(self, state: State) -> None:
        self._solutions.appendleft(_Solution(State(state.values, state.densities), self._version()))

    def _given(self) -> Array:
        return np.nan_to_num(self._equation.field.function.dat.data_ro, posinf=0.0, neginf=0.0)

    def guess(self, densities: Array) -> Array:
        """A linear field is exact."""
        return self._nearest(densities)[self.unknown] if self.is_nonlinear else self.response([(1.0, densities)])

    def _nearest(self, densities: Array) -> State:
        """The solution for these densities, or else the last one found, or the user's values."""
        return self._known(densities) or (
            self._solutions[0].state if self._solutions else State({self.unknown: self._given()})
        )

    def adopt_given(self, state: State) -> None:
        """Keep the user's values of an implicit linear field if they already solve its equation to round-off."""
        nodes = self._given()
        if not self.is_nonlinear and self.implicit_share(Extrapolation([])) and anywhere(self._comm, nodes.any()):
            residual = as_dual(self._equation.residual(State({self.unknown: as_dual(nodes)}), self._load(state)))
            is_solved = everywhere(self._comm, (np.abs(residual.value) <= _SOLVED * residual.magnitude).all())
            if is_solved and not self._equation.stiffness().floats:
                self.adopt(State({self.unknown: nodes}, state.densities))

    def constraints(self, values: Array, block: slice, size: int) -> Iterable[Constraint]:
        """If nothing else fixes it, the mean charge is removed and the field's mean is zero."""
        if self._equation.stiffness().floats:
            rows, shares = np.zeros((2, size))
            rows[block], shares[block] = self._equation.one, self._equation.shares
            mean, scale = total(self._comm, self._equation.shares @ values), largest(self._comm, np.abs(values), 1.0)
            yield Constraint(rows, shares, mean, scale, shares=shares)

    def group(self, block: slice) -> Group:
        options, floats = SolverOptions(self._equation.field.solver_parameters), self._equation.stiffness().floats
        is_usual = self._symbols is self._symbols.root
        is_poisson = is_usual and self.unknown.in_cells is not None
        return Group(block, options, floats, False, is_poisson, None if is_usual else self._places.graph)
