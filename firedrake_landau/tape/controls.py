"""Derivatives of a model's data by some of the ``Function``s in it, for the adjoint.

Where such data enters a term, it counts as further unknowns d. Firedrake assembles the matrix ∂d/∂f for each control f.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial

import firedrake
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..expressions import Live, Watch, terminals_of
from ..expressions.averages import Averager
from ..expressions.bound import Polynomials
from ..expressions.symbolic import rewritten
from ..solvers import Layout, multiply
from ..support import Array, Values, internals

_Assembler = Callable[[], firedrake.Matrix]


def _in_parts(expression: Expr) -> Expr:
    """With each mixed function as a vector of the components of its parts."""

    def components(node: Expr) -> Expr | None:
        if isinstance(node, firedrake.Function) and len(parts := node.subfunctions) > 1:
            return ufl.as_vector([part[i] if i else part for part in parts for i in np.ndindex(part.ufl_shape)])
        return None

    return rewritten(expression, components)


class Controls:
    """Functions that are not mixed. Arrays of their values are flat."""

    def __init__(self, functions: Sequence[firedrake.Function]) -> None:
        self.functions, self._dats = functions, {function.dat for function in functions}
        self._layouts: dict[Hashable, Layout] = {}
        self._assemblers: dict[Hashable, dict[object, _Assembler]] = {}
        self._matrices: dict[Layout, Mapping[object, PETSc.Mat | None]] = {}  # by the storage; None is the identity
        self._slopes: dict[Hashable, Live[list[Array]]] = {}

    def are_in(self, terminals: Iterable[Expr]) -> bool:
        return any(dat in self._dats for node in terminals for dat in node.dat)

    def _unknowns(self, key: Hashable, values: Array, mesh: internals.Mesh) -> tuple[Layout, Values]:
        if key not in self._layouts:
            self._layouts[key] = Layout(mesh.comm, [len(values)])
        return self._layouts[key], self._layouts[key].unknowns(values)[0]

    def _derivatives(self, expression: Expr) -> dict[object, Expr]:
        """Along a trial function, by each control in it."""
        expression = _in_parts(expression)
        functions = (node for node in terminals_of(expression) if node.dat in self._dats)
        found = {
            f.dat: ufl.derivative(expression, f, firedrake.TrialFunction(f.function_space().collapse()))
            for f in functions
        }
        derivatives = {dat: expand_derivatives(derivative) for dat, derivative in found.items()}
        return {dat: derivative for dat, derivative in derivatives.items() if derivative != 0}

    def nodal_values(self, field: Polynomials) -> Values:
        """Cell by cell. Polynomials are linear in their function, so its matrices are assembled once."""
        layout, values = self._unknowns(field, field.interpolant(), field.space.mesh())
        if layout not in self._matrices:
            self._matrices[layout] = (
                {field.expression.dat: None}
                if field.is_cell_data
                else self._interpolated(field.expression, field.space)
            )
        return values[field.nodes]

    def among(self, fields: Mapping[int, Polynomials]) -> dict[int, Polynomials]:
        return {position: field for position, field in fields.items() if self.are_in(terminals_of(field.expression))}

    def of_averages(self, averager: Averager, given: Mapping[int, Array]) -> list[tuple[Array, Values]]:
        """For each node of a cell and each control: the averages' derivatives, and the values at that node."""
        terms, program = [], averager.program
        for position, field in self.among(program.fields).items():
            values, nodes = self.nodal_values(field), range(field.space.finat_element.space_dimension())
            compute = partial(averager.by_nodes, given, position)
            if not given and (averager, position) not in self._slopes:
                self._slopes[averager, position] = Live(Watch(averager.comm, *program.terminals), compute)
            slopes = compute() if given else self._slopes[averager, position]()
            terms += [(slopes[node], values[node :: len(nodes)]) for node in nodes]
        return terms

    def interpolant(self, key: Hashable, values: Array, expression: Expr, space: firedrake.FunctionSpace) -> Values:
        """These values of an expression's interpolant."""
        if not self.are_in(terminals_of(expression)):
            return values
        layout, values = self._unknowns(key, values, space.mesh())
        self._matrices[layout] = self._interpolated(expression, space)
        return values

    def _interpolated(self, expression: Expr, space: firedrake.FunctionSpace) -> dict[object, PETSc.Mat]:
        pairs = self._derivatives(expression).items()
        return {dat: internals.assemble(firedrake.interpolate(derivative, space)).petscmat for dat, derivative in pairs}

    def change_of(self, key: Hashable, integrand: Expr, measure: ufl.Measure, size: int) -> Values:
        """Zeros, with the derivatives of these integrals against a test function."""
        if key not in self._assemblers:
            pairs = self._derivatives(integrand).items()
            self._assemblers[key] = {dat: internals.assembler_of(derivative * measure) for dat, derivative in pairs}
        if not self._assemblers[key]:
            return np.zeros(size)
        layout, values = self._unknowns(key, np.zeros(size), self.functions[0].function_space().mesh())
        self._matrices[layout] = {dat: assemble().petscmat for dat, assemble in self._assemblers[key].items()}
        return values

    def pushed(self, changes: Mapping[object, Array]) -> dict[object, Array]:
        """The changes of the data, from those of the controls by their storage."""
        changed: dict[object, Array] = {}
        for layout, matrices in self._matrices.items():
            for dat, matrix in matrices.items():
                changed[layout] = changed.get(layout, 0) + (
                    changes[dat] if matrix is None else multiply(matrix, changes[dat])
                )
        return changed

    def pull(self, seeds: Mapping[object, Array], gradients: dict[object, Array]) -> None:
        """The transpose of ``pushed``, which is added to the gradients."""
        for layout, matrices in self._matrices.items():
            for dat, matrix in matrices.items() if layout in seeds else ():
                gradients[dat] += seeds[layout] if matrix is None else multiply(matrix, seeds[layout], transposed=True)
