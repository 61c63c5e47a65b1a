"""A map of cell values as a Firedrake external operator."""

from typing import Any, NamedTuple

import firedrake
import numpy as np
import ufl
from firedrake.external_operators import AbstractExternalOperator, assemble_method
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives, extract_arguments

from ..errors import InputError
from ..geometry import require_unmoved
from ..solvers.matrix import scaled
from ..support import internals
from ..support.arrays import Array
from .cell_maps import CellMap


class _Data(NamedTuple):
    map: CellMap
    block: int


def apply_map(cell_map: CellMap, operands: list[Any], mesh: internals.Mesh, block: int | None) -> Any:
    """The map of the operands' cell averages as a scalar expression.

    ``block`` is the density's place in a mixed space, if it is in one. Firedrake applies a problem's
    ``DirichletBC``s to the operator's space block by block, so the result goes in a block that has none.
    """
    internals.mend_external_operators()
    space = firedrake.FunctionSpace(mesh, "DG", 0)
    if block is not None:
        space = firedrake.MixedFunctionSpace([space] * max(2, block + 1))
    operator = CellOperator(ufl.as_vector(operands), function_space=space, operator_data=_Data(cell_map, block or 0))
    return operator if block is None else operator[block]


class CellOperator(AbstractExternalOperator):
    """It has a single vector operand, because UFL mishandles operands whose derivative is zero."""

    def _moments(self, vector: Any, weight: Any = None) -> list[tuple[int, Any]]:
        """For each component that is not zero, its form against DG0 tests or against a weight."""
        space = self._cell_space()
        weight = firedrake.TestFunction(space) if weight is None else weight
        forms = (expand_derivatives(component * weight * ufl.dx(space.mesh())) for component in vector)
        return [(index, form) for index, form in enumerate(forms) if not form.empty()]

    def _cell_space(self) -> Any:
        return firedrake.FunctionSpace(self.function_space()[0].mesh(), "DG", 0)

    def _averages(self, vector: Any) -> Array:
        graph = self.operator_data.map.graph
        require_unmoved(self._cell_space().mesh(), graph, "form")
        rows = np.zeros((len(vector), graph.size))
        for index, form in self._moments(vector):
            rows[index] = internals.assemble(form).dat.data_ro / graph.volumes
        return rows

    def _function(self, values: Array) -> firedrake.Function:
        result = firedrake.Function(self.function_space())
        result.subfunctions[self.operator_data.block].dat.data_wo[:] = values
        return result

    def _renumbered(self, number: int) -> tuple[Any, Any]:
        """The direction of the derivative with its argument given this number, and that argument's space."""
        direction = self.argument_slots()[-1]
        (argument,) = extract_arguments(direction)
        space = argument.function_space()
        return ufl.replace(direction, {argument: firedrake.Argument(space, number)}), space

    def _averaging(self, form: Any, space: Any) -> PETSc.Mat:
        """The matrix from the trial space to the cell averages of one component of the direction."""
        graph = self.operator_data.map.graph
        if not any(part.ufl_element().family() == "Real" for part in space):
            return scaled(internals.assemble(form, mat_type="aij").petscmat, 1 / graph.volumes)
        if len(space) > 1:
            raise InputError(
                "On this mesh the form cannot be part of a mixed space with a Real block, which PETSc stores "
                "apart. Use mat_type='matfree', method='circumcentres' or an orthogonal mesh."
            )
        column = internals.assemble(ufl.action(form, firedrake.Function(space, val=1.0))).dat.data_ro / graph.volumes
        pattern = np.arange(graph.size + 1, dtype=PETSc.IntType), np.zeros(graph.size, PETSc.IntType)
        sizes = (graph.size, graph.global_size), (int(graph.comm.rank == 0), 1)
        return PETSc.Mat().createAIJ(sizes, csr=(*pattern, column), comm=graph.comm)

    def _jacobian(self) -> PETSc.Mat:
        cell_map, block = self.operator_data
        rows, (direction, space) = self._averages(self.ufl_operands[0]), self._renumbered(1)
        size, blocks = cell_map.graph.size, len(self.function_space())
        columns = space.dof_dset.layout_vec.getSizes()
        result = PETSc.Mat().createAIJ(((size, None), columns), nnz=0, comm=cell_map.graph.comm)
        result.assemble()
        for index, form in self._moments(direction):
            result.axpy(1.0, cell_map.matrix(rows, index).matMult(self._averaging(form, space)))
        starts, *entries = result.getValuesCSR()
        starts = np.pad(starts, (block * size, (blocks - 1 - block) * size), mode="edge")
        return PETSc.Mat().createAIJ(((blocks * size, None), columns), csr=(starts, *entries), comm=cell_map.graph.comm)

    def _product(self, direction: Any) -> firedrake.Function:
        rows, changes = self._averages(self.ufl_operands[0]), self._averages(direction)
        product = self.operator_data.map.product
        products = (product(rows, index, changes[index], False) for index, _ in self._moments(direction))
        return self._function(sum(products, np.zeros(rows.shape[1])))

    def _transposed_product(self, dual: firedrake.Cofunction) -> firedrake.Cofunction:
        cell_map, block = self.operator_data
        rows, (direction, space) = self._averages(self.ufl_operands[0]), self._renumbered(0)
        result, weight = firedrake.Cofunction(space.dual()), firedrake.Function(self._cell_space())
        for index, form in self._moments(direction, weight):
            product = cell_map.product(rows, index, dual.subfunctions[block].dat.data_ro, True)
            weight.dat.data_wo[:] = product / cell_map.graph.volumes
            result.dat += internals.assemble(form).dat
        return result

    def _matrix(self, mat_type: str | None, transposed: bool) -> firedrake.AssembledMatrix:
        """Even for a matrix-free solver, Firedrake asks for the matrices of nested operators."""
        if self.operator_data.map.has_matrix or mat_type not in (None, "matfree"):
            matrix = self._jacobian().transpose(PETSc.Mat()) if transposed else self._jacobian()
            return internals.assembled_matrix(self.arguments(), matrix)
        (argument,) = extract_arguments(self.argument_slots()[-1])
        change, dual = (
            firedrake.Function(argument.function_space()),
            firedrake.Cofunction(self.function_space().dual()),
        )
        direction = ufl.replace(self.argument_slots()[-1], {argument: change})
        products = [(change, lambda: self._product(direction)), (dual, lambda: self._transposed_product(dual))]
        return internals.assembled_matrix(self.arguments(), _Products(*products[:: -1 if transposed else 1]).matrix())

    @assemble_method(0, (0,))
    def evaluate(self, **_: Any) -> firedrake.Function:
        return self._function(self.operator_data.map.value(self._averages(self.ufl_operands[0])))

    @assemble_method(1, (0, None))
    def derivative(self, assembly_opts: dict[str, Any]) -> Any:
        """Firedrake comes here for the matrix too, since the direction is not a bare argument."""
        direction = self.argument_slots()[-1]
        return (
            self._matrix(assembly_opts["mat_type"], False) if extract_arguments(direction) else self._product(direction)
        )

    @assemble_method(1, (1, None))
    def adjoint(self, assembly_opts: dict[str, Any]) -> Any:
        return self._matrix(assembly_opts["mat_type"], True)

    @assemble_method(1, (None, None))
    def adjoint_action(self, **_: Any) -> firedrake.Cofunction:
        return self._transposed_product(self.argument_slots()[0])


class _Products(NamedTuple):
    """A PETSc matrix from its product and its transpose's. Each is an input, and a function that reads it."""

    forward: tuple[Any, Any]
    backward: tuple[Any, Any]

    def matrix(self) -> PETSc.Mat:
        rows, columns = (side[0].function_space().dof_dset.layout_vec for side in (self.backward, self.forward))
        matrix = PETSc.Mat().createPython((rows.getSizes(), columns.getSizes()), self, comm=rows.comm)
        matrix.setUp()
        # Firedrake refuses Python matrices that are not its own.
        return PETSc.Mat().createTranspose(PETSc.Mat().createTranspose(matrix))

    def mult(self, _: Any, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        self._apply(*self.forward, vector, result)

    def multTranspose(self, _: Any, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        self._apply(*self.backward, vector, result)

    def _apply(self, source: Any, compute: Any, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        with source.dat.vec_wo as values:
            vector.copy(values)
        with compute().dat.vec_ro as values:
            values.copy(result)
