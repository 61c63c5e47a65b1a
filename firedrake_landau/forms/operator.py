"""A map of cell values as a Firedrake external operator."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import firedrake
import numpy as np
import ufl
from firedrake.external_operators import AbstractExternalOperator, assemble_method
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.core.expr import Expr

from ..discrete.variables import broken_space
from ..errors import InputError
from ..expressions import Program
from ..expressions.symbolic import is_uniform
from ..geometry import Graph, require_unmoved
from ..solvers import multiply
from ..support import Array, internals
from .cell_maps import CellMap


def _inverse_mass(space: firedrake.FunctionSpace, graph: Graph, degree: int) -> PETSc.Mat:
    """Of a discontinuous space, whose mass matrix has a dense block for each cell."""
    known = internals.cache_of(space.mesh()).setdefault("inverse masses", {})
    if known.get(degree, (None,))[0] is not graph.coordinates:
        mass = firedrake.TrialFunction(space) * firedrake.TestFunction(space) * ufl.dx
        matrix, width = internals.assemble(mass, mat_type="aij").petscmat.copy(), space.finat_element.space_dimension()
        starts, columns, entries = matrix.getValuesCSR()
        matrix.setValuesCSR(starts, columns, np.linalg.inv(entries.reshape(-1, width, width)).ravel())
        matrix.assemble()
        known[degree] = graph.coordinates, matrix
    return known[degree][1]


class _Data(NamedTuple):
    map: CellMap
    block: int


def apply_map(cell_map: CellMap, operands: Sequence[Expr], mesh: internals.Mesh, block: int | None) -> Expr:
    """The map of the operands as a scalar expression.

    ``block`` is the density's place in a mixed space, if it is in one. Firedrake applies a problem's
    ``DirichletBC``s to the operator's space block by block, so the result goes in a block that has none.
    """
    internals.mend_external_operators()
    space = firedrake.FunctionSpace(mesh, "DG", 0)
    if block is not None:
        space = firedrake.MixedFunctionSpace([space] * max(2, block + 1))
    # The last zero keeps the components of a mixed function from becoming that function, which Firedrake treats apart.
    vector = ufl.as_vector([*operands, 0])
    operator = CellOperator(vector, function_space=space, operator_data=_Data(cell_map, block or 0))
    return operator if block is None else operator[block]


class CellOperator(AbstractExternalOperator):
    """It has a single vector operand, because UFL mishandles operands whose derivative is zero."""

    @property
    def _mesh(self) -> internals.Mesh:
        return self.function_space()[0].mesh()

    def _space(self, index: int) -> firedrake.FunctionSpace:
        return broken_space(self._mesh, self.operator_data.map.degrees[index])

    def _inverse_mass(self, index: int) -> PETSc.Mat:
        return _inverse_mass(self._space(index), self.operator_data.map.graph, self.operator_data.map.degrees[index])

    def _moments(self, vector: Expr) -> dict[int, ufl.Form]:
        """For each component that is not zero, its form against the test functions of that operand's space."""
        forms = (
            part * firedrake.TestFunction(self._space(i)) * ufl.dx(self._mesh) for i, part in enumerate([*vector][:-1])
        )
        return {index: form for index, form in enumerate(map(expand_derivatives, forms)) if not form.empty()}

    def _projected(self, vector: Expr) -> list[Array]:
        """Each component's L2 projection into its operand's space."""
        require_unmoved(self._mesh, self.operator_data.map.graph, "form")
        values = [np.zeros(self._space(index).dof_dset.size) for index in range(len(vector) - 1)]
        for index, form in self._moments(vector).items():
            if is_uniform(vector[index]):
                values[index][:] = Program(vector[index]).numbers()[0]  # without round-off, since t may be compared
            else:
                values[index] = multiply(self._inverse_mass(index), internals.assemble(form).dat.data_ro)
        return values

    def _function(self, values: Array) -> firedrake.Function:
        result = firedrake.Function(self.function_space())
        result.subfunctions[self.operator_data.block].dat.data_wo[:] = values
        return result

    def _renumbered(self, number: int) -> tuple[Expr, firedrake.FunctionSpace]:
        """The direction of the derivative with its argument given this number, and that argument's space."""
        direction = self.argument_slots()[-1]
        (argument,) = extract_arguments(direction)
        space = argument.function_space()
        return ufl.replace(direction, {argument: firedrake.Argument(space, number)}), space

    def _assembled(self, form: ufl.Form, space: firedrake.FunctionSpace) -> PETSc.Mat:
        """The matrix of a bilinear form with this trial space."""
        if not any(part.ufl_element().family() == "Real" for part in space):
            return internals.assemble(form, mat_type="aij").petscmat
        if len(space) > 1:
            raise InputError(
                "On this mesh the form cannot be part of a mixed space with a Real block, which PETSc stores "
                "apart. Use mat_type='matfree', method='circumcentres' or an orthogonal mesh."
            )
        column = internals.assemble(ufl.action(form, firedrake.Function(space, val=1.0))).dat.data_ro
        comm = self._mesh.comm
        pattern = np.arange(len(column) + 1, dtype=PETSc.IntType), np.zeros(len(column), PETSc.IntType)
        return PETSc.Mat().createAIJ(((len(column), None), (int(comm.rank == 0), 1)), csr=(*pattern, column), comm=comm)

    def _jacobian(self) -> PETSc.Mat:
        """Σ (the map's derivative by an operand) × (inverse mass) × (the moments of that operand's derivative)."""
        cell_map, block = self.operator_data
        values, (direction, space) = self._projected(self.ufl_operands[0]), self._renumbered(1)
        size, blocks = cell_map.graph.size, len(self.function_space())
        columns = space.dof_dset.layout_vec.getSizes()
        result = PETSc.Mat().createAIJ(((size, None), columns), nnz=0, comm=cell_map.graph.comm)
        result.assemble()
        for index, form in self._moments(direction).items():
            if (matrix := cell_map.matrix(values, index)) is not None:
                result.axpy(1.0, matrix.matMult(self._inverse_mass(index).matMult(self._assembled(form, space))))
        starts, *entries = result.getValuesCSR()
        starts = np.pad(starts, (block * size, (blocks - 1 - block) * size), mode="edge")
        return PETSc.Mat().createAIJ(((blocks * size, None), columns), csr=(starts, *entries), comm=cell_map.graph.comm)

    def _product(self, direction: Expr) -> firedrake.Function:
        values, changes = self._projected(self.ufl_operands[0]), self._projected(direction)
        cell_map = self.operator_data.map
        products = (cell_map.product(values, index, changes[index], False) for index in self._moments(direction))
        return self._function(sum(products, np.zeros(cell_map.graph.size)))

    def _transposed_product(self, dual: firedrake.Cofunction) -> firedrake.Cofunction:
        cell_map, block = self.operator_data
        values, (direction, space) = self._projected(self.ufl_operands[0]), self._renumbered(0)
        result = firedrake.Cofunction(space.dual())
        for index in self._moments(self._renumbered(1)[0]):
            weight = firedrake.Function(self._space(index))
            product = cell_map.product(values, index, dual.subfunctions[block].dat.data_ro, True)
            weight.dat.data_wo[:] = multiply(self._inverse_mass(index), product + np.zeros(len(values[index])))
            result.dat += internals.assemble(direction[index] * weight * ufl.dx(self._mesh)).dat
        return result

    def _matrix(self, mat_type: str | None, transposed: bool) -> firedrake.AssembledMatrix:
        """Even for a matrix-free solver, Firedrake asks for the matrices of nested operators."""
        if self.operator_data.map.has_matrix or mat_type not in (None, "matfree"):
            matrix = self._jacobian().transpose(PETSc.Mat()) if transposed else self._jacobian()
            return internals.assembled_matrix(self.arguments(), matrix)
        (argument,) = extract_arguments(self.argument_slots()[-1])
        change, dual = firedrake.Function(argument.function_space()), firedrake.Cofunction(self.function_space().dual())
        direction = ufl.replace(self.argument_slots()[-1], {argument: change})
        products = [(change, lambda: self._product(direction)), (dual, lambda: self._transposed_product(dual))]
        return internals.assembled_matrix(self.arguments(), _Products(*products[:: -1 if transposed else 1]).matrix())

    @assemble_method(0, (0,))
    def evaluate(self, **_: object) -> firedrake.Function:
        return self._function(self.operator_data.map.value(self._projected(self.ufl_operands[0])))

    @assemble_method(1, (0, None))
    def derivative(self, assembly_opts: dict[str, str]) -> firedrake.AssembledMatrix | firedrake.Function:
        """Firedrake comes here for the matrix too, since the direction is not a bare argument."""
        direction = self.argument_slots()[-1]
        if extract_arguments(direction):
            return self._matrix(assembly_opts["mat_type"], False)
        return self._product(direction)

    @assemble_method(1, (1, None))
    def adjoint(self, assembly_opts: dict[str, str]) -> firedrake.AssembledMatrix | firedrake.Function:
        return self._matrix(assembly_opts["mat_type"], True)

    @assemble_method(1, (None, None))
    def adjoint_action(self, **_: object) -> firedrake.Cofunction:
        return self._transposed_product(self.argument_slots()[0])


_Vector: TypeAlias = firedrake.Function | firedrake.Cofunction
_Product = tuple[_Vector, Callable[[], _Vector]]  # an input, and a function that reads it


class _Products(NamedTuple):
    """A PETSc matrix from its product and its transpose's."""

    forward: _Product
    backward: _Product

    def matrix(self) -> PETSc.Mat:
        rows, columns = (side[0].function_space().dof_dset.layout_vec for side in (self.backward, self.forward))
        matrix = PETSc.Mat().createPython((rows.getSizes(), columns.getSizes()), self, comm=rows.comm)
        matrix.setUp()
        # Firedrake refuses Python matrices that are not its own.
        return PETSc.Mat().createTranspose(PETSc.Mat().createTranspose(matrix))

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        self._apply(*self.forward, vector, result)

    def multTranspose(self, _: PETSc.Mat, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        self._apply(*self.backward, vector, result)

    def _apply(self, source: _Vector, compute: Callable[[], _Vector], vector: PETSc.Vec, result: PETSc.Vec) -> None:
        with source.dat.vec_wo as values:
            vector.copy(values)
        with compute().dat.vec_ro as values:
            values.copy(result)
