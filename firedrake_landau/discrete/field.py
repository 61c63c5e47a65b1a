"""A ``Field``'s equation, assembled by Firedrake.

The potential that a cell feels is the average of φ over it. That is the transpose of the way its
charge enters the equation, so the coupling is symmetric and has a free energy.
"""

from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
import petsctools
import ufl
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from ..errors import ConvergenceError, InputError
from ..expressions import Live, Memo, Sites, Watch, sampled
from ..expressions.live import checked
from ..geometry import Graph
from ..geometry.topology import boundary_measure
from ..model.fields import Field
from ..solvers.inverse import reason_name
from ..solvers.matrix import multiply
from ..solvers.options import SolverOptions
from ..support import internals
from ..support.arrays import EPSILON, Array
from ..support.garbage import collect_garbage
from ..support.parallel import largest, require, total

_LARGEST_FACTORED = {1: np.inf, 2: 2e6, 3: 1e5}
_DIRECT: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
_ITERATIVE: dict[str, Any] = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-13}
_SOLVE = PETSc.Log.Event("LandauField")


def _options(field: Field, is_small: bool) -> petsctools.OptionsManager:
    given = SolverOptions(field.solver_parameters).given
    if "pc_type" in given:
        preset = {"ksp_rtol": _ITERATIVE["ksp_rtol"]}
    else:
        is_direct = field.solver_parameters == "direct" or (is_small and field.solver_parameters != "iterative")
        preset = _DIRECT if is_direct else _ITERATIVE
    return petsctools.OptionsManager(preset | given, default_prefix="landau_field_")


class FieldOperator:
    """The map from charge densities to φ with homogeneous boundary data, for fixed coefficients."""

    def __init__(self, field: Field, graph: Graph, loads: PETSc.Mat) -> None:
        space, self._comm, self.loads = field.function.function_space().collapse(), graph.comm, loads
        collect_garbage(graph.comm)  # Frees the operator before last, if coefficients keep changing.
        trial, test = firedrake.TrialFunction(space), firedrake.TestFunction(space)
        form = (
            field.permittivity * ufl.inner(ufl.grad(trial), ufl.grad(test)) + field.screening * trial * test
        ) * ufl.dx
        self.unconstrained = internals.assemble(form, mat_type="aij").petscmat
        self._shares = multiply(loads, np.full(graph.size, 1 / graph.volume))
        self.is_fixed = internals.constrained_nodes(field.bcs, len(self._shares))
        screening = sampled(field.screening, space.mesh(), Sites.centroids(graph), "screening", non_negative=True)()
        permittivity = sampled(field.permittivity, space.mesh(), Sites.centroids(graph), "permittivity")()
        require(graph.comm, (permittivity > 0).all(), "A Field's permittivity must be positive.")
        touches_fixed = multiply(loads, self.is_fixed, transposed=True) != 0
        is_anchored = graph.parts.sums(screening + touches_fixed) > 0
        self._floats = not is_anchored.all()
        if self._floats:
            if graph.parts.count > 1:
                raise InputError("On a mesh in several parts, a Field needs screening or a DirichletBC in each.")
            has_nodes = self._comm.allgather(len(self._shares) > 0)
            self.is_fixed[: self._comm.rank == has_nodes.index(True)] = True
        self.matrix = self.unconstrained.copy()
        rows = np.flatnonzero(self.is_fixed) + self.matrix.getOwnershipRange()[0]
        self._norm = self.matrix.norm(PETSc.NormType.INFINITY)
        self.matrix.zeroRowsColumns(rows.astype(PETSc.IntType), self._norm)
        self._options = _options(field, space.dim() <= _LARGEST_FACTORED[graph.dimension])
        self._ksp = PETSc.KSP().create(self._comm)
        self._ksp.setOperators(self.matrix)
        self._options.set_from_options(self._ksp)
        self._solution, self._rhs = self.matrix.createVecs()
        with self._options.inserted_options():
            self._ksp.setUp()
            self._ksp.setUpOnBlocks()

    def solve(self, load: Array) -> Array:
        if self._floats:
            load = load - self._shares * total(self._comm, load.sum())
        self._rhs.array_w[:] = np.where(self.is_fixed, 0, load)
        with _SOLVE:
            self._ksp.solve(self._rhs, self._solution)
        values = self._solution.array_r.copy()
        residual = largest(
            self._comm, np.abs(np.nan_to_num(multiply(self.matrix, values) - self._rhs.array_r, nan=np.inf)), 0.0
        )
        round_off = 1e3 * EPSILON * self._norm * largest(self._comm, np.abs(values), 0.0)
        allowed = 1e3 * min(self._ksp.getTolerances()[0], 1e-5) * self._rhs.norm() + round_off
        if self._ksp.getConvergedReason() < 0 or not residual <= allowed < np.inf:
            raise ConvergenceError(f"The solve for a Field failed ({reason_name(self._ksp)}, residual {residual:.1e}).")
        return values - total(self._comm, self._shares @ values) if self._floats else values

    def apply(self, charge: Array) -> Array:
        return self.solve(multiply(self.loads, charge))


@dataclass(frozen=True, eq=False)
class Background:
    """φ without any charge from the species, and its share of the energy."""

    nodes: Array
    energy: float


class FieldEquation:
    def __init__(self, field: Field, mesh: internals.Mesh, graph: Graph) -> None:
        self.field, self._graph = field, graph
        space = field.function.function_space().collapse()
        if space.mesh() is not mesh:
            raise InputError("A Field's function is defined on another mesh than the density.")
        test, density = (firedrake.TestFunction(space), firedrake.TrialFunction(firedrake.FunctionSpace(mesh, "DG", 0)))
        loads = internals.assemble(density * test * ufl.dx, mat_type="aij").petscmat
        self._loads, self._lifting = loads, firedrake.Function(space)
        self._load_forms = [] if field.source == 0 else [field.source * test * ufl.dx]
        for ids, flux in field.fluxes.items():
            graph.pieces_of(ids)
            self._load_forms += [flux * test * boundary_measure(mesh, ids)] if flux != 0 else []
        self.operator = Live(
            Watch(graph.comm, field.permittivity, field.screening), lambda: FieldOperator(field, graph, loads)
        )
        self.expressions = [field.permittivity, field.screening, *self._data()]
        self._watch: Memo[Live[object]] = Memo()
        self._memo: Memo[Background] = Memo()

    def _data(self) -> list[Any]:
        return [self.field.source, *self.field.fluxes.values(), *map(internals.value_of_condition, self.field.bcs)]

    def background(self) -> Background:
        # A DirichletBC's set_value replaces its expression, which then needs a new watch.
        version = self._watch(lambda *data: Live(Watch(self._graph.comm, *data), object), *self._data())
        return self._memo(self._background, self.operator(), version())

    def _background(self, operator: FieldOperator, _: Any) -> Background:
        comm = self._graph.comm
        with stop_annotating():
            for condition in self.field.bcs:
                value, space = internals.value_of_condition(condition), self._lifting.function_space()
                firedrake.DirichletBC(space, value, condition.sub_domain).apply(self._lifting)
            lifting = self._lifting.dat.data_ro
            load = sum((firedrake.assemble(form).dat.data_ro for form in self._load_forms), np.zeros(len(lifting)))
        checked(comm, load + lifting, "A Field's source or boundary data")
        nodes = lifting + operator.solve(load - multiply(operator.unconstrained, lifting))
        return Background(nodes, float(total(comm, nodes @ (load - multiply(operator.unconstrained, nodes) / 2))))

    def averages(self, nodes: Array) -> Array:
        return multiply(self._loads, nodes, transposed=True) / self._graph.volumes
