"""A functional F = ∫ f(ρ, ∇ρ, W∗ρ) dx as a sum over the cells, and the exact derivative of that sum.

The sum is Σ |K| f(ρ, y₁, y₂, …), where each y_j = A_j g_j(ρ, y₁, …) is a linear operator on a formula in the earlier
ones. From the last to the first, the chain rule gives

    λ_j = A_j* (∂f/∂y_j + Σ_k λ_k ∂g_k/∂y_j),        δF/δρ = ∂f/∂ρ + Σ_k λ_k ∂g_k/∂ρ.

If f is quadratic and isotropic in the gradients, ∇a·∇b = (Δ(ab) − a Δb − b Δa) / 2 with the graph's Laplacian. Then
∫ |∇ρ|² is Σ T (ρ_L − ρ_K)² over the edges. On an unstructured mesh that holds only on average, so any other f gets
Green-Gauss gradients. Those miss a pattern that alternates from cell to cell, which κ h² (Δρ)² / 8 restrains, for the
mean second derivative κ of f by the gradient.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import firedrake
import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from ..errors import InputError
from ..expressions import Program, terminals_of
from ..expressions.symbolic import derivative, factored, rewritten, varies_in_space
from ..support import TINY, Array, dots
from .formulas import Formula
from .operators import Integrating, Laplacian, Operator, PartialDerivative
from .places import Places
from .transfers import Broadcast, Integral
from .variables import Gradient, Mapped, Variable

VACUUM = 1e-150  # Energies are evaluated no lower than this, since ρ log ρ and its derivative are not defined at zero.

Gradients = Mapping[Expr, Sequence[Expr]]  # for some expressions, the stand-ins for their gradients' components


class Variation:
    """Its expressions hold stand-ins for variables, like a ``Formula``'s.

    The keys of ``arguments`` are the variables that F is differentiated by. They are replaced by its values.
    """

    def __init__(self, places: Places, laplacian: Laplacian, arguments: Mapping[Variable, Variable], name: str) -> None:
        self._places, self._laplacian, self._arguments, self._name = places, laplacian, arguments, name
        self._stand_ins: dict[Variable, Expr] = {}
        self._results: dict[tuple[Operator, Expr], Expr] = {}  # by the operator and its operand, in order
        self._varied = set(map(self.stand_in, arguments.values()))
        self.parameters: set[Variable] = set()  # the other variables that it has met
        self.is_isotropic: bool | None = None  # of the outermost f. Unless it is set, the first one decides.

    def stand_in(self, variable: Variable) -> Expr:
        if variable not in self._stand_ins:
            self._stand_ins[variable] = self._cell_data(np.zeros(()))
        return self._stand_ins[variable]

    def formula(self, expression: Expr, name: str | None = None) -> Formula:
        variables = {node: variable for variable, node in self._stand_ins.items()}
        return Formula(ufl.as_ufl(expression), variables, self._places, name or self._name, False)

    def discretised(self, formula: Formula, is_outermost: bool = True) -> Expr:
        """f in each cell."""
        gradients: dict[Expr, Sequence[Expr]] = {}
        replacements = {node: self._expression_for(each, gradients) for node, each in formula.variables.items()}
        expression = Program(rewritten(formula.expression, replacements.get)).as_scalars()
        if not gradients:
            return expression
        components = set(itertools.chain(*gradients.values()))
        hessians = {
            (a, b): [[derivative(derivative(expression, i), j) for j in gradients[b]] for i in gradients[a]]
            for a, b in itertools.combinations_with_replacement(gradients, 2)
        }
        is_isotropic = all(_is_fixed_multiple_of_identity(hessian, components) for hessian in hessians.values())
        if is_outermost:
            is_isotropic = self.is_isotropic = is_isotropic if self.is_isotropic is None else self.is_isotropic
        # The factors of ∇a·∇b, with each pair counted once.
        factors = {
            (a, b): sum(row[i] for i, row in enumerate(hessian)) / (len(hessian) * (2 if a is b else 1))
            for (a, b), hessian in hessians.items()
        }
        return (self._by_edges if is_isotropic else self._by_cells)(expression, gradients, factors)

    def derivatives(self, energy: Expr) -> list[Expr]:
        """δF/δρ for each argument."""
        terms = [(1, energy), *self._multipliers(energy, lambda operator, seed: self._apply(operator.adjoint, seed))]
        return [_weighted_derivative(terms, self.stand_in(argument)) for argument in self._arguments.values()]

    def stiffness(self, potential: Expr) -> list[Expr]:
        """What its spatial derivatives add to ∂(potential)/∂ρ for a wave of wavenumber 1/h: κ/h² for −κ Δρ."""
        terms = self._multipliers(potential, lambda operator, seed: operator.symbol(self._wavenumber) * seed)
        return [_weighted_derivative(terms, self.stand_in(argument)) for argument in self._arguments.values()]

    def _multipliers(self, expression: Expr, pull: Callable[[Operator, Expr], Expr]) -> list[tuple[Expr, Expr]]:
        """The pairs λ_j, g_j."""
        terms: list[tuple[Expr, Expr]] = []
        for (operator, operand), result in reversed(list(self._results.items())):
            if result in self._varied and (seed := _weighted_derivative([(1, expression), *terms], result)) != 0:
                terms.append((pull(operator, seed), operand))
        return terms

    def _is_varied(self, expression: Expr) -> bool:
        return not self._varied.isdisjoint(terminals_of(expression))

    def _expression_for(self, variable: Variable, gradients: dict[Expr, Sequence[Expr]]) -> Expr:
        if variable in self._arguments:
            return self.stand_in(self._arguments[variable]) + VACUUM
        if isinstance(variable, Gradient):
            if self._is_varied(base := self._expression_for(variable.base, gradients)):
                axes = range(self._places.mesh.geometric_dimension)
                gradients[base] = [self.stand_in(variable.base.derivative((axis,))) for axis in axes]
                return self.stand_in(variable)
        elif isinstance(variable, Mapped):
            if self._is_varied(operand := self.discretised(variable.operand, is_outermost=False)):
                return self._apply(variable.operator, operand)
        elif isinstance(variable, Broadcast) and isinstance(integral := variable.number, Integral):
            is_own = integral.formula.mesh is self._places.mesh
            if is_own and self._is_varied(operand := self.discretised(integral.formula, is_outermost=False)):
                if integral.formula.is_on_boundary:
                    raise InputError(
                        f"{self._name} cannot hold a density's integral over a boundary: walls are neutral."
                    )
                return self._apply(Integrating(self._places.graph), operand)
        self.parameters.add(variable)
        return self.stand_in(variable)

    def _apply(self, operator: Operator, operand: Expr) -> Expr:
        """Uniform factors are taken out, so that the potential of a quadratic energy shares that energy's result."""
        factor, rest = factored(operand, varies_in_space)
        if operand == 0 or (rest == 1 and not operator.keeps_constants):
            return ufl.zero()
        if (operator, rest) not in self._results:
            result = self._results[operator, rest] = self.stand_in(Mapped(operator, self.formula(rest), self._places))
            self._varied |= {result} if self._is_varied(rest) else set()
        return factor * self._results[operator, rest]

    def _partial_derivatives(self, gradients: Gradients, wanted: Callable[[Expr], bool]) -> dict[Expr, Expr]:
        mesh, graph = self._places.mesh, self._laplacian.graph
        pairs = ((base, *entry) for base, components in gradients.items() for entry in enumerate(components))
        return {node: self._apply(PartialDerivative(mesh, graph, i), base) for base, i, node in pairs if wanted(node)}

    def _by_edges(self, expression: Expr, gradients: Gradients, factors: Mapping[tuple[Expr, Expr], Expr]) -> Expr:
        """f(0) + f′(0)·∇ρ + Σ factor × ∇a·∇b."""
        zeros = dict.fromkeys(itertools.chain(*gradients.values()), ufl.zero())
        slopes = {node: rewritten(derivative(expression, node), zeros.get) for node in zeros}
        linear = self._partial_derivatives(gradients, lambda node: slopes[node] != 0)
        result = rewritten(expression, zeros.get) + sum(slopes[node] * value for node, value in linear.items())
        for (a, b), factor in factors.items():
            of_product, of_a, of_b = (self._apply(self._laplacian, each) for each in (a * b, a, b))
            result = result + factor * (of_product / 2 - (a * of_a if a is b else (a * of_b + b * of_a) / 2))
        return result

    def _by_cells(self, expression: Expr, gradients: Gradients, factors: Mapping[tuple[Expr, Expr], Expr]) -> Expr:
        """Cells on the boundary are not restrained, since ∂ρ/∂n need not vanish there."""
        graph = self._laplacian.graph
        weight = self._cell_data((graph.sum_faces(graph.boundary.areas) == 0) * self._squared_spacings / 4)
        for (a, b), factor in factors.items():
            of_a, of_b = (self._apply(self._laplacian, each) for each in (a, b))
            expression = expression + weight * factor * of_a * of_b
        return rewritten(expression, self._partial_derivatives(gradients, lambda _: True).get)

    @cached_property
    def _squared_spacings(self) -> Array:
        """h², as the mean over each cell's edges with their weights."""
        graph = self._laplacian.graph
        weights, moments = graph.edges.weights, graph.edges.weights * dots(graph.edges.offsets, graph.edges.offsets)
        sums = graph.sum_at_cells(weights, weights)
        return np.where(sums > 0, graph.sum_at_cells(moments, moments) / (sums + TINY), graph.extent**2)

    @cached_property
    def _wavenumber(self) -> Expr:
        return self._cell_data(self._squared_spacings**-0.5)

    def _cell_data(self, values: Array) -> firedrake.Function:
        function = firedrake.Function(firedrake.FunctionSpace(self._places.mesh, "DG", 0))
        function.dat.data_wo[:] = values
        return function


def _weighted_derivative(terms: Sequence[tuple[Expr | int, Expr]], by: Expr) -> Expr:
    return sum((weight * derivative(expression, by) for weight, expression in terms), classes.Zero())


def _is_fixed_multiple_of_identity(matrix: Sequence[Sequence[Expr]], components: set[Expr]) -> bool:
    entries = ((entry, matrix[0][0] if i == j else 0) for i, row in enumerate(matrix) for j, entry in enumerate(row))
    return all(entry == wanted for entry, wanted in entries) and components.isdisjoint(terminals_of(matrix[0][0]))
