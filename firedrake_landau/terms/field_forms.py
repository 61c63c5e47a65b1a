"""The integrals in a field's equation that Firedrake assembles again and again. UFL differentiates them."""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr

from ..discrete import Formula, Place, State
from ..discrete.integrals import AVERAGING_DEGREE
from ..discrete.variables import NodalValues, broken_space
from ..expressions.averages import Averager
from ..expressions.facets import facet_means
from ..expressions.totals import integral
from ..geometry.revolution import shell
from ..geometry.tags import BoundaryNames, Ids
from ..geometry.topology import boundary_measure
from ..model.fields import Field
from ..support import TINY, Array, Dual, Values, as_dual, internals, one_call_with_data, sum_into, value_of
from ..support.parallel import Numbering
from ..support.sparse import Spread, entries_of

_HIGHEST_DEGREE = 12  # UFL's estimate grows without bound for nested functions, and so would the cost.

Integrand = Callable[[Expr], Expr]  # of the test function


class NonlinearIntegral:
    """The integral of ``integrand(test)`` over the cells or over boundaries, for the nodes that ``is_wanted`` marks.

    On a boundary, cell data takes the mean of its values at the surface over each cell's faces.
    """

    def __init__(
        self, formula: Formula, integrand: Integrand, space: firedrake.FunctionSpace, is_wanted: Array, ids: Ids | None
    ) -> None:
        self.formula, self.ids = formula, ids
        self._integrand, self._space, self._is_wanted = integrand, space, is_wanted
        test, self._numbering = firedrake.TestFunction(space), Numbering(space.mesh().comm, len(is_wanted))
        # The derivatives must use the same quadrature as the term itself.
        estimate = estimate_total_polynomial_degree(expand_derivatives(integrand(test)))
        mesh, degree = space.mesh(), min(int(np.max(estimate)), _HIGHEST_DEGREE)
        self._measure = ufl.dx(domain=mesh, degree=degree) if ids is None else boundary_measure(mesh, ids, degree)
        self._assemble = internals.assembler_of(integrand(test) * self._measure)
        self._spreads: dict[Expr, Spread] = {}
        self._faces: Array | None = None

    @cached_property
    def _derivatives(self) -> dict[Expr, Callable[[], firedrake.Matrix]]:
        """Transposed, so that each rank has the rows of the values that it owns."""
        form = self._integrand(firedrake.TrialFunction(self._space)) * self._measure
        forms = {
            node: expand_derivatives(ufl.derivative(form, node, firedrake.TestFunction(node.function_space())))
            for node in self.formula.variables
        }
        return {node: internals.assembler_of(form) for node, form in forms.items() if not form.empty()}

    def _operands(self, state: State) -> dict[Expr, tuple[Values, Array | None]]:
        """For each stand-in: values, and the cells that they add up to unless they are its own."""
        operands: dict[Expr, tuple[Values, Array | None]] = {}
        places = self.formula.places
        for node, variable in self.formula.variables.items():
            if self.ids is None or isinstance(variable, NodalValues):
                operands[node] = variable.at(state, Place.CELLS), None
                continue
            if self._faces is None:
                self._faces = np.flatnonzero(places.graph.boundary_faces(self.ids))
            hosts, areas = places.graph.boundary.hosts[self._faces], places.areas[self._faces]
            shares = areas / sum_into(hosts, areas, places.graph.size)[hosts]
            operands[node] = shares * variable.at(state, Place.CENTRES)[self._faces], hosts
        return operands

    @one_call_with_data
    def _assembled(self, given: dict[Expr, Array], by: Expr | None = None, hosts: Array | None = None) -> Array:
        """With these values of the stand-ins: the integrals, or the entries of their derivative by one."""
        for node, values in given.items():
            node.dat.data_wo[:] = values
        if by is None:
            return np.where(self._is_wanted, self._assemble().dat.data_ro, 0.0)
        sources, targets, weights = entries_of(self._derivatives[by]().petscmat, hosts)
        if by not in self._spreads:
            self._spreads[by] = Spread(self._numbering, sources, targets, self._is_wanted)
        return np.where(np.isfinite(weights), weights, 0.0)

    def __call__(self, state: State) -> Values:
        operands, size = self._operands(state), self.formula.places.graph.size
        given = {
            node: value_of(values) if hosts is None else sum_into(hosts, value_of(values), size)
            for node, (values, hosts) in operands.items()
        }
        result: Values = as_dual(self.formula.checked(self._assembled(given)))
        if state.controls:
            integrand = self._integrand(firedrake.TestFunction(self._space))
            result = result + self._is_wanted * state.controls.change_of(
                self, integrand, self._measure, len(self._is_wanted)
            )
        for node, (values, hosts) in operands.items():
            if isinstance(values, Dual) and node in self._derivatives:
                weights = self._assembled(given, node, hosts)
                linear = self._spreads[node](weights, values)
                assert isinstance(linear, Dual)
                result = result + Dual(np.zeros(len(self._is_wanted)), linear.magnitude, linear.derivatives)
        return result


class Load:
    """A source or a flux that does not depend on the unknowns.

    Firedrake's rule would miss a jump or a narrow peak, so cells and facets that have one take its mean instead.
    """

    def __init__(self, formula: Formula, space: firedrake.FunctionSpace, ids: Ids | None) -> None:
        self._program, self._places, self._ids, density = formula.program, formula.places, ids, formula.expression
        graph = formula.places.graph
        has_features = self._program.has_jumps or self._program.steep_steps()
        self.may_hide = has_features and not self._program.is_cellwise_constant
        if self.may_hide:
            self._is_special, self._means = (firedrake.Function(broken_space(space.mesh(), 0)) for _ in range(2))
            density = ufl.conditional(self._is_special > 0, self._means, density)
        self.measure = ufl.dx(domain=space.mesh()) if ids is None else boundary_measure(space.mesh(), ids)
        self.integrand = shell(space.mesh(), graph.symmetry) * density * firedrake.TestFunction(space)
        self._assemble = internals.assembler_of(self.integrand * self.measure)

    def __call__(self) -> Array:
        graph = self._places.graph
        if self.may_hide and self._ids is None:
            averager = Averager(graph.comm, self._program, graph.cells, AVERAGING_DEGREE)
            self._means.dat.data_wo[:], self._is_special.dat.data_wo[:] = averager(), averager.is_special
        elif self.may_hide:
            faces, hosts = graph.boundary_faces(self._ids), graph.boundary.hosts
            is_special, means = facet_means(self._program, graph, faces)
            values = np.where(is_special, means, self._places.sites(Place.CENTRES).evaluate(self._program))
            areas = sum_into(hosts[faces], graph.boundary.areas[faces], graph.size)
            totals = sum_into(hosts[faces], (graph.boundary.areas * values)[faces], graph.size)
            self._means.dat.data_wo[:] = totals / np.maximum(areas, TINY)
            self._is_special.dat.data_wo[:] = sum_into(hosts, is_special, graph.size)
        return self._assemble().dat.data_ro


def flux_of(field: Field, densities: Sequence[Expr], ids: Ids) -> Expr:
    """−∫ ε ∂φ/∂n ds over some boundaries.

    The gradient there is only first order. With a function w that is one on them, Gauss's law removes that error:
    ∮ w ε ∂φ/∂n ds = ∫ ε ∇φ·∇w + (κ φ − c) w dx, for the charge c.
    """
    phi, mesh = field.function, field.function.function_space().mesh()
    weight = firedrake.Function(firedrake.FunctionSpace(mesh, "CG", 1))
    condition = firedrake.DirichletBC(
        weight.function_space(), 1, BoundaryNames(mesh)(ids) if ids != "on_boundary" else ids
    )
    weight.dat.data_wo[:] = internals.constrained_nodes([condition], len(weight.dat.data_ro))
    displacement = field.permittivity * ufl.grad(phi)
    outward = ufl.dot(displacement, ufl.FacetNormal(mesh))
    charge = field.source + sum(q * density for q, density in zip(field.charges, densities))
    inside = integral(ufl.dot(displacement, ufl.grad(weight)) + (field.screening * phi - charge) * weight)
    return integral(weight * outward, "on_boundary") - inside - integral(outward, ids)
