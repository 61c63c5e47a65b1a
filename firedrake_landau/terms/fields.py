"""A field φ as a term: −∇·(ε ∇φ) + κ φ = Σ q_j ρ_j + f, and density i gains the potential strength × q_i φ.

A linear field is an interaction whose G solves that equation, so a scheme may extrapolate it. Otherwise, and by default
if it repels, its nodal values are solved for together with the densities.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from ufl.core.expr import Expr

from ..discrete import AlgebraicTerm, Density, Extrapolation, Potential, State, Symbols
from ..expressions import Live, Watch, checked
from ..solvers import Constraint, Group, Layout, SolverOptions
from ..support import Values, anywhere, as_dual, everywhere, largest, total
from ..support.arrays import EPSILON, Array, Blend
from .field_equation import FieldEquation
from .field_operator import FieldOperator
from .interactions import Interaction, Weights

_SOLVED = 200 * EPSILON  # A residual this small, relative to its terms, is what a solve leaves.


class FieldTerm(Interaction, AlgebraicTerm):
    description = "the nonlinear Fields"

    def __init__(self, equations: list[FieldEquation], strength: Expr, charges: list[Expr], symbols: Symbols) -> None:
        """Its equation is the last so far in the list of all, since fields may read each other."""
        super().__init__(symbols)
        equation, densities = equations[-1], symbols.densities
        self._equation, self.unknown, self._symbols, field = equation, equation.unknown, symbols, equation.field
        self._equations, self._numbers, self._comm = equations, symbols.numbers([strength, *charges]), densities.comm
        self._charged = [density for density, charge in zip(densities, charges) if charge != 0]
        self.driven = self._charged if strength != 0 else []
        self.formulas = [integral.formula for integral in equation.nonlinear_integrals]
        self.ids = [*field.fluxes, *(condition.sub_domain for condition in field.bcs)]
        self.has_free_energy = not (self.is_nonlinear and self.driven)
        self._averages = Layout(self._comm, [symbols.places.graph.size])
        self._data_version: Live[object] | None = None
        # The last solution: the densities, the data that it was for, and the nodal values.
        self._known: tuple[Array, list[object], Array] | None = None

    @property
    def is_nonlinear(self) -> bool:
        return bool(self.formulas)

    @property
    def is_convex(self) -> bool:  # type: ignore[override]
        return not self.is_nonlinear and (self._strength_and_charges()[0] >= 0 or not self.driven)

    def _strength_and_charges(self) -> Array:
        return checked(self._comm, np.array(self._numbers.numbers()), "A Field's strength or charge")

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

    def response(self, blend: Blend) -> Array:
        if self._known and len(blend) == 1 and self._is_known(blend[0][1]):
            return self._known[2]
        return super().response(blend)

    def residual(self, state: State) -> Values:
        return self._equation.residual(state, self.operand(state))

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

    def _is_known(self, densities: Array) -> bool:
        return self._known is not None and self._known[0] is densities and self._known[1] == self._version()

    def is_solved(self, densities: Array) -> bool:
        return not self.is_nonlinear or self._is_known(densities)

    def adopt(self, state: State) -> None:
        self._known = state.densities, self._version(), state[self.unknown]

    def _given(self) -> Array:
        return np.nan_to_num(self._equation.field.function.dat.data_ro, posinf=0.0, neginf=0.0)

    def guess(self, densities: Array) -> Array:
        """A linear field is exact. Another is the last one found, or the user's."""
        if not self.is_nonlinear:
            return self.response([(1.0, densities)])
        return self._known[2] if self._known else self._given()

    def adopt_given(self, state: State) -> None:
        """Keep the user's values of an implicit linear field if they already solve its equation to round-off."""
        nodes = self._given()
        if not self.is_nonlinear and self.implicit_share(Extrapolation([])) and anywhere(self._comm, nodes.any()):
            values = {unknown: as_dual(given) for unknown, given in state.values.items()}
            residual = as_dual(self.residual(State(values | {self.unknown: as_dual(nodes)})))
            is_solved = everywhere(self._comm, (np.abs(residual.value) <= _SOLVED * residual.magnitude).all())
            if is_solved and not self._equation.stiffness().floats:
                self.adopt(State({self.unknown: nodes}, state.densities))

    def constraints(self, values: Array, block: slice, size: int) -> Iterable[Constraint]:
        """If nothing else fixes it, the mean charge is removed and the field's mean is zero."""
        if self._equation.stiffness().floats:
            rows, shares = np.zeros((2, size))
            rows[block], shares[block] = 1.0, self._equation.shares
            mean, scale = total(self._comm, self._equation.shares @ values), largest(self._comm, np.abs(values), 1.0)
            yield Constraint(rows, shares, mean, scale, True, shares)

    def group(self, block: slice, with_densities: bool) -> Group:
        options, floats = SolverOptions(self._equation.field.solver_parameters), self._equation.stiffness().floats
        return Group(block, options, floats, averages=self._averages if with_densities else None)
