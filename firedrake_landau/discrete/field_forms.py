"""The terms of a field's equation that Firedrake assembles again and again. UFL differentiates them."""

from collections.abc import Callable
from functools import cached_property

import firedrake
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr

from ..expressions import Sites
from ..expressions.averages import Averager
from ..expressions.facets import facet_means
from ..geometry import Graph
from ..geometry.revolution import shell
from ..geometry.tags import Ids
from ..geometry.topology import boundary_measure
from ..support import internals
from ..support.arrays import Array, sum_into
from ..support.duals import Dual, Values, value_of
from ..support.parallel import Numbering
from ..support.sparse import Spread, entries_of
from .formulas import AVERAGING_DEGREE, Formula
from .places import Place
from .point import Point
from .variables import Nodal

_HIGHEST_DEGREE = 12


class FormTerm:
    """The integral of ``integrand(test)`` over the cells or over boundaries, for the nodes that ``is_wanted`` marks.

    On a boundary, cell data takes the mean of its values at the surface over each cell's pieces.
    """

    def __init__(
        self,
        formula: Formula,
        integrand: Callable[[Expr], Expr],
        space: firedrake.FunctionSpace,
        is_wanted: Array,
        ids: Ids | None = None,
    ) -> None:
        self.formula, self.ids, self._integrand, self._space, self._is_wanted = (
            formula,
            ids,
            integrand,
            space,
            is_wanted,
        )
        test = firedrake.TestFunction(space)
        # The derivatives must use the same quadrature as the term itself.
        degree = min(
            int(np.max(estimate_total_polynomial_degree(expand_derivatives(integrand(test))))), _HIGHEST_DEGREE
        )
        mesh = space.mesh()
        self._measure = ufl.dx(domain=mesh, degree=degree) if ids is None else boundary_measure(mesh, ids, degree)
        self._assemble = internals.assembler_of(integrand(test) * self._measure)
        self._spreads: dict[Expr, Spread] = {}
        self._pieces: Array | None = None

    @cached_property
    def _derivatives(self) -> dict[Expr, Callable[[], firedrake.Matrix]]:
        """Transposed, so that each rank has the rows of the values that it owns."""
        form = self._integrand(firedrake.TrialFunction(self._space)) * self._measure
        forms = {
            node: expand_derivatives(ufl.derivative(form, node, firedrake.TestFunction(node.function_space())))
            for node in self.formula.variables
        }
        return {node: internals.assembler_of(form) for node, form in forms.items() if not form.empty()}

    def _operands(self, point: Point) -> dict[Expr, tuple[Values, Array | None]]:
        """For each stand-in: values, and the cells that they add up to unless they are its own."""
        operands: dict[Expr, tuple[Values, Array | None]] = {}
        places = point.places
        for node, variable in self.formula.variables.items():
            if self.ids is None or isinstance(variable, Nodal):
                operands[node] = variable.at(point, Place.CELLS), None
                continue
            if self._pieces is None:
                self._pieces = np.flatnonzero(places.graph.boundary_faces(self.ids)[places.is_used])
            hosts, areas = places.hosts[self._pieces], places.areas[self._pieces]
            shares = areas / sum_into(hosts, areas, places.graph.size)[hosts]
            operands[node] = shares * variable.at(point, Place.CENTRES)[self._pieces], hosts
        return operands

    def __call__(self, point: Point, numbering: Numbering) -> Values:
        operands = self._operands(point)
        for node, (values, hosts) in operands.items():
            plain = value_of(values)
            node.dat.data_wo[:] = plain if hosts is None else sum_into(hosts, plain, point.places.graph.size)
        value = self.formula.checked(np.where(self._is_wanted, self._assemble().dat.data_ro, 0.0))
        result: Values = Dual(value, np.abs(value), {})
        for node, (values, hosts) in operands.items():
            if isinstance(values, Dual) and node in self._derivatives:
                sources, targets, weights = entries_of(self._derivatives[node]().petscmat, hosts)
                if node not in self._spreads:
                    self._spreads[node] = Spread(numbering, sources, targets, self._is_wanted)
                linear = self._spreads[node](np.where(np.isfinite(weights), weights, 0.0), values)
                assert isinstance(linear, Dual)
                result = result + Dual(np.zeros(len(value)), linear.magnitude, linear.derivatives)
        return result


class Load:
    """A source or a flux that holds no state.

    Firedrake's rule would miss a jump or a narrow peak, so cells and facets that have one take its mean instead.
    """

    def __init__(self, formula: Formula, space: firedrake.FunctionSpace, graph: Graph, ids: Ids | None) -> None:
        self._program, self._graph, self._ids, density = formula.program, graph, ids, formula.expression
        self._may_hide = not self._program.is_cellwise_constant and (
            self._program.has_jumps or self._program.steep_steps()
        )
        if self._may_hide:
            self._is_special, self._means = (
                firedrake.Function(firedrake.FunctionSpace(space.mesh(), "DG", 0)) for _ in range(2)
            )
            density = ufl.conditional(self._is_special > 0, self._means, density)
        measure = ufl.dx(domain=space.mesh()) if ids is None else boundary_measure(space.mesh(), ids)
        self._assemble = internals.assembler_of(
            shell(space.mesh(), graph.symmetry) * density * firedrake.TestFunction(space) * measure
        )

    def __call__(self) -> Array:
        graph = self._graph
        if self._may_hide and self._ids is None:
            averager = Averager(graph.comm, self._program, graph.cells, AVERAGING_DEGREE)
            self._means.dat.data_wo[:], self._is_special.dat.data_wo[:] = averager(), averager.is_special
        elif self._may_hide:
            pieces, hosts = graph.boundary_faces(self._ids), graph.boundary.hosts
            is_special, means = facet_means(self._program, graph, pieces)
            values = np.where(
                is_special, means, Sites.on_boundary(graph, pieces | True, graph.boundary.centres).evaluate(self._program)
            )
            areas = sum_into(hosts[pieces], graph.boundary.areas[pieces], graph.size)
            totals = sum_into(hosts[pieces], (graph.boundary.areas * values)[pieces], graph.size)
            self._means.dat.data_wo[:] = totals / np.maximum(areas, 1e-300)
            self._is_special.dat.data_wo[:] = sum_into(hosts, is_special, graph.size)
        return self._assemble().dat.data_ro
