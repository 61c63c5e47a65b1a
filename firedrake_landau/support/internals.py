"""Every use of Firedrake and PyOP2 that goes below their documented interface."""

import ctypes
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeAlias, TypeVar

import finat
import firedrake
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import Block, no_annotations
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import InputError
from .arrays import Array, row_products
from .environment import incompatibility
from .parallel import Comm

try:
    from firedrake.adjoint_utils import NonlinearVariationalSolverMixin
    from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock
    from firedrake.assemble import BaseFormAssembler, get_assembler
    from firedrake.assign import Assigner
    from firedrake.cython.dmcommon import CELL_SETS_LABEL, FACE_SETS_LABEL
    from pyop2 import compilation
except ImportError as error:
    raise ImportError(incompatibility(error)) from error

Mesh: TypeAlias = firedrake.MeshGeometry
Space: TypeAlias = firedrake.functionspaceimpl.WithGeometry
Parameter: TypeAlias = firedrake.Function | firedrake.Constant
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Firedrake's, without recording for the adjoint.
assemble = no_annotations(firedrake.assemble)


def guarded(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Name the release if it lacks something."""

    @wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        try:
            return function(*arguments, **options)
        except AttributeError as error:
            raise RuntimeError(incompatibility(error)) from error

    return call


def nodes_of(*expressions: Expr) -> list[Expr]:
    """Each distinct node once, operators and terminals alike. There is no recursion, so no limit on the depth."""
    seen: set[Expr] = set()
    return [node for root in expressions if root not in seen for node in unique_pre_traversal(root, seen)]


@guarded
def compile_c(source: str, flags: tuple[str, ...], comm: Comm) -> ctypes.CDLL:
    return compilation.load(source, "c", cppargs=flags, ldargs=("-lm",), comm=comm)


@guarded
def assembler_of(form: ufl.Form) -> Callable[[], Any]:
    """Assembles the form again and again into one tensor, with little overhead and unseen by the adjoint."""
    assembler = get_assembler(form, **{"mat_type": "aij"} if len(form.arguments()) == 2 else {})
    return no_annotations(partial(assembler.assemble, tensor=assembler.allocate()))


def assembled_matrix(arguments: Sequence[firedrake.Argument], matrix: PETSc.Mat) -> firedrake.AssembledMatrix:
    # The order of these two parameters differs between releases.
    return firedrake.AssembledMatrix(arguments, bcs=(), petscmat=matrix)


@guarded
def interpolant_of(expression: Expr, space: firedrake.FunctionSpace, one: Array) -> Callable[[], Array]:
    """Gives the expression's present nodal values, as a ``DirichletBC`` would. ``one`` has those of the function 1."""
    if isinstance(expression, ufl.classes.ConstantValue | firedrake.Constant):
        return lambda: float(expression) * one
    if isinstance(expression, firedrake.Function) and expression.function_space().collapse() == space:
        return lambda: expression.dat.data_ro
    holder = firedrake.DirichletBC(space, expression, "on_boundary")
    return no_annotations(lambda: holder.function_arg.dat.data_ro)


def cache_of(mesh: Mesh) -> dict[str, Any]:
    """Storage that lives as long as the mesh does."""
    return mesh.__dict__.setdefault("_firedrake_landau_cache", {})


@guarded
def layer_count(mesh: Mesh) -> int:
    return int(mesh.layers) - 1 if mesh.extruded else 1


@guarded
def has_facet_halo(mesh: Mesh) -> bool:
    """Whether this rank has the cell across each interior facet of its own cells."""
    topology = _base_topology(mesh)
    cells = topology.interior_facets.facet_cell.reshape(-1, 2)
    return not ((cells.min(axis=1, initial=0) < 0) & (cells.max(axis=1, initial=0) < topology.cell_set.size)).any()


@guarded
def cell_nodes(space: firedrake.FunctionSpace) -> Array:
    """The nodes of each cell, halo included. Row ``i`` is the cell that holds DG0 value ``i``."""
    mesh = space.mesh()
    node_map = space.cell_node_map()
    nodes = node_map.values_with_halo
    if not mesh.extruded:
        return nodes
    count = layer_count(mesh)
    layers = np.arange(count)[None, :, None]
    if mesh.extruded_periodic and node_map.offset_quotient is not None:
        quotient = np.asarray(node_map.offset_quotient)
        layers = (layers + quotient) % count - quotient % count
    return (nodes[:, None, :] + layers * np.asarray(node_map.offset)).reshape(-1, nodes.shape[1])


def _base_topology(mesh: Mesh) -> firedrake.mesh.MeshTopology:
    return mesh.topology._base_mesh if mesh.extruded else mesh.topology


def _sides(facets: Any, count: int) -> tuple[Array, Array]:
    """The ``count`` cells at each of these facets, and the facet's number within each."""
    cells, local = facets.facet_cell, facets.local_facet_dat.data_ro_with_halos
    return cells.reshape(-1, count).astype(np.int64), local.reshape(-1, count).astype(np.int64)


def _labelled(plex: PETSc.DMPlex, label: str, marker: int) -> Array:
    """This rank's points that carry the marker."""
    return plex.getStratumIS(label, marker).indices if plex.getStratumSize(label, marker) else np.zeros(0, int)


@guarded
def interior_facets(mesh: Mesh) -> tuple[Array, Array]:
    """The two cells of each interior facet of the (base) mesh, and its number within each."""
    cells, local = _sides(_base_topology(mesh).interior_facets, 2)
    complete = (cells >= 0).all(axis=1)
    return cells[complete], local[complete]


@guarded
def marked_facets(mesh: Mesh, interior: bool) -> dict[int, tuple[Array, Array]]:
    """For each id, the cells of the (base) mesh on either side of the facets that carry it, and their local facets."""
    facets = _base_topology(mesh).interior_facets if interior else _base_topology(mesh).exterior_facets
    (cells, local), marked = _sides(facets, 1 + interior), {}
    for marker in map(int, facets.unique_markers):
        chosen = np.isin(facets.facets, _labelled(mesh.topology_dm, FACE_SETS_LABEL, marker))
        marked[marker] = cells[chosen].ravel(), local[chosen].ravel()
    return marked


@guarded
def region_ids(mesh: Mesh) -> Array:
    """For each owned cell of the (base) mesh, its highest id, or -1."""
    topology, plex = _base_topology(mesh), mesh.topology_dm
    ids = np.full(plex.getHeightStratum(0)[1], -1, np.int64)
    for marker in sorted(plex.getLabelIdIS(CELL_SETS_LABEL).indices) if plex.hasLabel(CELL_SETS_LABEL) else ():
        points = _labelled(plex, CELL_SETS_LABEL, marker)
        ids[points[points < len(ids)]] = marker
    return ids[topology.cell_closure[: topology.cell_set.size, -1]]


@guarded
def closures(mesh: Mesh) -> Array:
    """For each cell, halo included: its vertices, edges, facets and itself, as local points of the top mesh."""
    points = mesh.topology.cell_closure
    while mesh.submesh_parent is not None:
        points, mesh = mesh.topology_dm.getSubpointIS().indices[points] if len(points) else points, mesh.submesh_parent
    return points


def point_numbers(mesh: Mesh) -> Array:
    """The global number of each local point."""
    if "point numbers" not in (known := cache_of(mesh)):
        numbers = mesh.topology_dm.createPointNumbering().indices.astype(np.int64)
        known["point numbers"] = np.where(numbers < 0, -numbers - 1, numbers)
    return known["point numbers"]


def submesh_of(mesh: Mesh, dimension: int, points: Array, name: str) -> Mesh:
    """Of these local points, halo included."""
    plex, label = mesh.topology_dm, "landau_submesh"
    _set_label(plex, label, {1: np.sort(points)})
    submesh = firedrake.Submesh(mesh, dimension, 1, label_name=label, name=name)
    for each in (plex, submesh.topology_dm):
        each.removeLabel(label)
    return submesh


def has_regions(mesh: Mesh) -> bool:
    return len(set().union(*mesh.comm.allgather(set(np.unique(region_ids(mesh)))))) > 1


def read_gmsh(path: Path, dimension: int | None, is_periodic: bool, comm: Comm) -> PETSc.DMPlex:
    """Only rank 0 opens the file, and it gets all cells, in the file's order."""
    options = PETSc.Options("dm_plex_gmsh_")
    earlier = options.getAll()
    try:
        options["periodic"] = is_periodic
        if dimension is not None:
            options["spacedim"] = dimension
        plex = PETSc.DMPlex().createFromFile(str(path), comm=comm)
    finally:
        del options["periodic"], options["spacedim"]
        for key, value in earlier.items():
            options[key] = value
    plex.setName(f"{firedrake.mesh.DEFAULT_MESH_NAME}_topology")
    return plex


def set_cell_tags(plex: PETSc.DMPlex, cells_by_tag: dict[int, Array]) -> None:
    _set_label(plex, CELL_SETS_LABEL, cells_by_tag)


def _set_label(plex: PETSc.DMPlex, label: str, points_by_marker: dict[int, Array]) -> None:
    plex.removeLabel(label)
    plex.createLabel(label)
    for marker, points in points_by_marker.items():
        members = PETSc.IS().createGeneral(points.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        plex.getLabel(label).setStratumIS(marker, members)


@guarded
def tabulate(space: firedrake.FunctionSpace, reference_points: Array) -> Array:
    """The value of each basis function (columns) at each point (rows) of the reference cell."""
    return _tabulate(space.finat_element, reference_points)


def _tabulate(element: finat.finiteelementbase.FiniteElementBase, points: Array) -> Array:
    if not len(points):
        return np.empty((0, element.space_dimension()))
    if isinstance(element, finat.DiscontinuousElement):
        return _tabulate(element.element, points)
    if isinstance(element, finat.cube.FlattenedDimensions):
        return _tabulate(element.product, points)
    if isinstance(element, finat.TensorProductElement):  # FIAT's own product takes only two factors.
        ends = np.cumsum([factor.cell.get_spatial_dimension() for factor in element.factors])
        return row_products(map(_tabulate, element.factors, np.split(points, ends[:-1], axis=1)))
    return next(iter(element.fiat_equivalent.tabulate(0, points).values())).T


@guarded
def split_of(space: Space | None) -> object:
    """FIAT's subdivision of the cell, if this is the space of a macro element."""
    element = space and space.finat_element
    return element.complex if element and element.complex.is_macrocell() else None


@guarded
def storage_of(function: firedrake.Function, component: tuple[int, ...] = ()) -> tuple[int, tuple[int, ...]]:
    """Identifies the memory behind one component of a function that is not mixed. ``sub`` shares it."""
    dat = function.dat
    return (id(dat._parent), tuple(dat.index)) if hasattr(dat, "_parent") else (id(dat), tuple(component))


def is_component(function: firedrake.Function) -> bool:
    """Whether it is one component of a vector, whose memory it shares."""
    return hasattr(function.dat, "_parent")


def with_own_storage(function: firedrake.Function) -> firedrake.Function:
    """The function itself, or a copy if it is one component of a vector."""
    if not is_component(function):
        return function
    copy = firedrake.Function(function.function_space().collapse())
    copy.dat.data_wo[:] = function.dat.data_ro
    return copy


def entity_count(mesh: Mesh) -> int:
    """Of the vertices, edges, facets and cells that this rank has, without any layers."""
    return int(mesh.topology_dm.getChart()[1])


def write_together(assignments: Sequence[tuple[Parameter, Array | float]]) -> None:
    """Give all these ``Function``s and ``Constant``s their values, even if Ctrl-C comes in between."""
    try:
        for target, values in assignments:
            set_parameter(target, values)
    except BaseException:
        for target, values in assignments:
            set_parameter(target, values)
        raise


def write_parts(assignments: Mapping[Parameter, Sequence[Array]]) -> None:
    """With an array for each part of a mixed function."""
    for target, parts in assignments.items():
        for dat, values in zip(target.dat, parts):
            dat.data[...] = values


def set_parameter(parameter: Parameter, value: Array | float) -> None:
    """Set a ``Constant`` or a ``Function`` without recording it for the adjoint."""
    parameter.dat.data[...] = value


@guarded
def constrained_nodes(conditions: Iterable[firedrake.DirichletBC], size: int) -> Array:
    """A mask of the owned nodes that these ``DirichletBC``s fix."""
    mask = np.zeros(size, bool)
    for condition in conditions:
        mask[condition.nodes[condition.nodes < size]] = True
    return mask


@guarded
def value_of_condition(condition: firedrake.DirichletBC) -> Expr:
    """The expression that the user gave last, in whichever way, not Firedrake's interpolant of it."""
    update = getattr(condition, "_function_arg_update", None)
    if update is None:
        return condition._function_arg
    owner = getattr(update, "func", update).__self__  # an interpolator, or else a projector
    return getattr(owner.ufl_interpolate, "_as_written", owner.operand) if hasattr(owner, "operand") else owner.source


def _without_cell_gradients(expression: Expr) -> Expr:
    """The expression as UFL alone would have built it. A zero may make the operand of an outer derivative constant."""
    nodes = nodes_of(expression) if isinstance(expression, Expr) else []
    derivatives = (node for node in nodes if isinstance(node, ufl.classes.CompoundDerivative))
    zeros = {node: 0 * node for node in derivatives if ufl.checks.is_cellwise_constant(*node.ufl_operands)}
    return _without_cell_gradients(ufl.replace(expression, zeros)) if zeros else expression


@cache
@guarded
def keep_gradients_of_cell_data() -> None:
    """Stop UFL from turning the gradient of a DG0 function into zero as soon as it is written.

    It becomes zero where Firedrake takes the expression instead: in an integral, an interpolation or an assignment.
    """
    is_constant = ufl.checks.is_cellwise_constant
    new_integral, new_assigner = ufl.Integral.__init__, Assigner.__init__
    new_interpolation = firedrake.Interpolate.__init__

    def varies(node: Expr) -> bool:
        return isinstance(node, firedrake.Function) and node.ufl_element().family() != "Real"

    def integral(self: ufl.Integral, integrand: Expr, *arguments: object, **options: object) -> None:
        new_integral(self, _without_cell_gradients(integrand), *arguments, **options)

    def interpolation(self: firedrake.Interpolate, expr: Expr, *arguments: object, **options: object) -> None:
        new_interpolation(self, _without_cell_gradients(expr), *arguments, **options)
        self._as_written = expr  # A DirichletBC may yet be given to a Field.

    def assigner(self: Assigner, assignee: Parameter, expression: Expr, subset: object = None) -> None:
        new_assigner(self, assignee, _without_cell_gradients(expression), subset)

    ufl.Integral.__init__, firedrake.Interpolate.__init__, Assigner.__init__ = integral, interpolation, assigner
    for module in (ufl.differentiation, ufl.operators):
        module.is_cellwise_constant = lambda e: is_constant(e) and not any(map(varies, nodes_of(e)))


@cache
@guarded
def mend_external_operators() -> None:
    """Work around the places where Firedrake 2026.10 does not expect an external operator.

    The repairs act only on problems that would otherwise end in an exception.
    """
    make_adjoint_problem = NonlinearVariationalSolverMixin._ad_adj_lvs_problem
    integral_types = BaseFormAssembler.allocation_integral_types.func
    visit = BaseFormAssembler.base_form_assembly_visitor
    clone = NonlinearVariationalSolverMixin._ad_problem_clone
    solve_adjoint = NonlinearVariationalSolveBlock._adjoint_solve

    def assembled_if_need_be(options: dict[str, Any], jacobian: ufl.BaseForm) -> dict[str, Any]:
        # On the tape a Jacobian becomes a sum of forms, which cannot be matrix-free.
        is_matrix_free = (options.get("solver_parameters") or {}).get("mat_type") == "matfree"
        return (
            options | {"solver_parameters": None} if is_matrix_free and isinstance(jacobian, ufl.FormSum) else options
        )

    def for_replays(
        solver: firedrake.NonlinearVariationalSolver, *arguments: object
    ) -> firedrake.NonlinearVariationalProblem:
        problem = clone(solver, *arguments)
        solver._ad_kwargs = assembled_if_need_be(solver._ad_kwargs, problem.J)
        return problem

    def with_rhs_as_second_term(solver: object, block: Block, form: ufl.BaseForm) -> firedrake.LinearVariationalProblem:
        block.adj_kwargs = assembled_if_need_be(block.adj_kwargs, form)
        # The adjoint solve assigns its right-hand side to the residual's second term.
        problem = make_adjoint_problem(solver, block, form)
        if isinstance(problem.F, ufl.FormSum) and isinstance(problem.F.components()[-1], firedrake.Cofunction):
            for terms in (problem.F.components(), problem.F.weights()):
                terms.insert(1, terms.pop())
        return problem

    def if_it_has_matrices(block: Block, *arguments: object) -> object:
        operators = (each for each in block.lhs.base_form_operators() if type(each).__name__ == "CellOperator")
        if have_matrices := [each.operator_data.map.has_matrix for each in operators]:
            block.assemble_kwargs.pop("mat_type", None)
        if not all(have_matrices):
            raise InputError("Firedrake's adjoint needs convolve's dense matrix, which is too large. Use a Stepper.")
        return solve_adjoint(block, *arguments)

    def integral_types_of_any_rank(assembler: BaseFormAssembler) -> frozenset[str] | None:
        # A matrix that is assembled on the way to a vector finds its own sparsity.
        return integral_types(assembler) if len(assembler._form.arguments()) == 2 else None

    def with_inner_operators_first(assembler: BaseFormAssembler, node: ufl.BaseForm, *arguments: object) -> object:
        # An interpolation evaluates an operator only if that is its whole operand.
        if isinstance(node, ufl.Interpolate) and not isinstance(node.ufl_operands[0], ufl.BaseForm):
            inner = [part for part in nodes_of(*node.ufl_operands) if isinstance(part, ufl.ExternalOperator)]
            node = ufl.replace(node, {part: assemble(part) for part in inner}) if inner else node
        return visit(assembler, node, *arguments)

    BaseFormAssembler.base_form_assembly_visitor = with_inner_operators_first
    NonlinearVariationalSolverMixin._ad_adj_lvs_problem = with_rhs_as_second_term
    NonlinearVariationalSolverMixin._ad_problem_clone = for_replays
    NonlinearVariationalSolveBlock._adjoint_solve = if_it_has_matrices
    BaseFormAssembler.allocation_integral_types = property(integral_types_of_any_rank)
