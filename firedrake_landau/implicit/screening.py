"""A preconditioner for stiff fields: the sparse Jacobian of densities and fields together, factored."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.coupling import FieldTerm
from ..geometry import Graph
from ..solvers.matrix import CellMatrix, Stencil, multiply, scaled
from ..solvers.options import factor_bytes
from ..support.arrays import Array
from ..support.memory import share_of_memory
from .species import Solved


def is_affordable(graph: Graph, blocks: int) -> bool:
    return share_of_memory(graph.comm, blocks**2 * factor_bytes(graph) / graph.comm.size) < 0.5


class Screening:
    """Approximates the inverse of 1 - (the densities' response to the fields that they create).

    With A the step's matrix, B its derivative by the potential, K the field's matrix and C its loads,
    it solves A y + B Cᵀφ = 0 and K φ - C y = C r, and returns r + y.
    """

    def __init__(self, graph: Graph, steps: Sequence[Solved], fields: Sequence[tuple[float, FieldTerm]]) -> None:
        count = len(steps)
        blocks: list[list[PETSc.Mat | None]] = [[None] * (count + len(fields)) for _ in range(count + len(fields))]
        mobilities = []
        for s, solved in enumerate(steps):
            matrix, mobility, weights = CellMatrix(graph), CellMatrix(graph), solved.mobility()
            matrix.assemble(solved.stencil)
            mobility.assemble(Stencil(np.zeros(graph.size), weights, weights, solved.step), matrix.scale)
            blocks[s][s] = matrix.mat
            mobilities.append(mobility.mat)
        self._loads, self._inputs = [], []
        for f, (weight, term) in enumerate(fields, start=count):
            operator, (inputs, outputs) = term.operator(), term.weights()
            loads = scaled(operator.loads, 1.0 - operator.is_fixed)
            averaging = scaled(loads.transpose(PETSc.Mat()), 1 / graph.volumes)
            blocks[f][f] = operator.matrix
            for s, mobility in enumerate(mobilities):
                blocks[s][f] = scaled(mobility.matMult(averaging), weight * outputs[s])
                blocks[f][s] = scaled(loads, -inputs[s])
            self._loads.append(loads)
            self._inputs.append(inputs)
        whole = PETSc.Mat().createNest(blocks, comm=graph.comm).convert("aij", PETSc.Mat())
        self._ksp = PETSc.KSP().create(graph.comm)
        self._ksp.setOperators(whole)
        self._ksp.setType("preonly")
        self._ksp.getPC().setType("lu")
        self._ksp.getPC().setFactorSolverType("mumps")
        self._ksp.getPC().getFactorMatrix().setMumpsIcntl(14, 100)  # room for pivoting
        self._solution, self._rhs = whole.createVecs()

    def __call__(self, residual: Array) -> Array:
        loads = [multiply(matrix, inputs @ residual) for matrix, inputs in zip(self._loads, self._inputs)]
        self._rhs.array_w[:] = np.concatenate([np.zeros(residual.size), *loads])
        self._ksp.solve(self._rhs, self._solution)
        if self._ksp.getConvergedReason() < 0:
            return residual
        return residual + self._solution.array_r[: residual.size].reshape(residual.shape)
