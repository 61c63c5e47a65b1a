"""Terms of a field's equation that hold densities or fields. UFL differentiates them, and Firedrake assembles."""

from collections.abc import Callable
from functools import cached_property

import firedrake
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr

from ..geometry.topology import Ids, boundary_measure
from ..support import internals
from ..support.arrays import Array, sum_into
from ..support.duals import Dual, Values, value_of
from ..support.parallel import Numbering
from ..support.sparse import Spread, entries_of
from .formulas import Formula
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
                self._pieces = np.flatnonzero(places.graph.pieces_of(self.ids)[places.is_used])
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
                result = result + Dual(np.zeros(len(value)), linear.gross, linear.slopes)
        return result
