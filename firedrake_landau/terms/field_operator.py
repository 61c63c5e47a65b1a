"""Solving a linear field equation on its own, with factors that are kept."""

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..errors import ConvergenceError
from ..geometry import Graph
from ..model.fields import Field
from ..solvers import multiply
from ..solvers.costs import FIELD_FACTORED
from ..solvers.inverse import reason_name
from ..solvers.options import LOOSEST, SolverOptions, checked_manager, explaining_petsc, tolerance_of
from ..support import EPSILON, TINY, Array, largest, total
from ..support.garbage import collect_garbage

_DIRECT: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
_ITERATIVE: dict[str, object] = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-13}
_PASSES = 6  # of iterative refinement, each of which gains at least two digits
_SLACK = 1e3  # The true residual may exceed the KSP's tolerance, and round-off, by this factor.
_SOLVE = PETSc.Log.Event("LandauField")


def _options(field: Field, is_small: bool) -> petsctools.OptionsManager:
    given = SolverOptions(field.solver_parameters).given
    preset = {}
    if "pc_type" not in given:
        is_direct = field.solver_parameters == "direct" or (is_small and field.solver_parameters != "iterative")
        preset = _DIRECT if is_direct else _ITERATIVE
    parameters = {"ksp_rtol": _ITERATIVE["ksp_rtol"]} | preset | given
    return checked_manager(parameters, None, "landau_field_", is_nonlinear=False)


class FieldOperator:
    """The map from charge densities to φ with homogeneous boundary data, for fixed coefficients.

    If nothing fixes the mean of φ, ``null`` has the coefficients of the function 1.
    """

    def __init__(
        self, field: Field, graph: Graph, loads: PETSc.Mat, stiffness: PETSc.Mat, is_fixed: Array, null: Array | None
    ) -> None:
        self._comm, self.loads, self.is_fixed, self._null = graph.comm, loads, is_fixed.copy(), null
        collect_garbage(graph.comm)  # Frees the operator before last, if coefficients keep changing.
        self.shares = multiply(loads, np.full(graph.size, 1 / graph.volume))
        if null is not None:
            nodes = np.flatnonzero(np.abs(null) > largest(self._comm, np.abs(null)) / 2)
            self.is_fixed[nodes[: self._comm.rank == self._comm.allgather(len(nodes) > 0).index(True)]] = True
        self.matrix = stiffness.copy()
        rows = np.flatnonzero(self.is_fixed) + self.matrix.getOwnershipRange()[0]
        self._norm = self.matrix.norm(PETSc.NormType.INFINITY)
        self.matrix.zeroRowsColumns(rows.astype(PETSc.IntType), self._norm)
        self._options = _options(field, stiffness.getSize()[0] <= FIELD_FACTORED[graph.dimension])
        self._ksp = PETSc.KSP().create(self._comm)
        self._ksp.setOperators(self.matrix)
        with explaining_petsc():
            self._options.set_from_options(self._ksp)
        self._solution, self._rhs = self.matrix.createVecs()
        with self._options.inserted_options(), explaining_petsc():
            self._ksp.setUp()
            self._ksp.setUpOnBlocks()

    def solve(self, load: Array) -> Array:
        if self._null is not None:
            load = load - self.shares * total(self._comm, self._null @ load)
        values = self._refined(np.where(self.is_fixed, 0, load))
        return values if self._null is None else values - self._null * total(self._comm, self.shares @ values)

    def _refined(self, rhs: Array) -> Array:
        """The residual is checked here, since a KSP may stop early, or be no solver at all."""
        values, left = np.zeros(len(rhs)), rhs
        wanted = min(_SLACK * tolerance_of(self._options), LOOSEST) * np.sqrt(total(self._comm, float(rhs @ rhs)))
        for _ in range(_PASSES):
            self._rhs.array_w[:] = left
            with _SOLVE, explaining_petsc():
                self._ksp.solve(self._rhs, self._solution)
            values = values + self._solution.array_r
            left = rhs - multiply(self.matrix, values)
            residual = largest(self._comm, np.abs(np.nan_to_num(left, nan=np.inf)), 0.0)
            if self._ksp.getConvergedReason() < 0 or residual > 1 / TINY:
                break
            if residual <= wanted + _SLACK * EPSILON * self._norm * largest(self._comm, np.abs(values), 0.0):
                return values
        raise ConvergenceError(
            f"The solve for a Field failed ({reason_name(self._ksp)}, residual {residual:.1e}). "
            "Check its solver_parameters."
        )

    def apply(self, charge: Array) -> Array:
        return self.solve(multiply(self.loads, charge))
