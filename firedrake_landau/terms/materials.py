"""From a model's diffusivities, interfaces and symmetry to the graphs that it needs."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import firedrake
import numpy as np
import ufl
from pyadjoint import stop_annotating
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr

from ..errors import InputError
from ..expressions import Live, Watch, is_parameter, terminals_of
from ..expressions.symbolic import rewritten
from ..expressions.walk import Walker
from ..geometry import Graph, graph_of
from ..geometry.media import graphs_with
from ..geometry.revolution import require_meridian, revolved
from ..geometry.tags import BoundaryNames, Ids
from ..model.species import Model
from ..support import Array, anywhere, everywhere, internals
from ..tape.averages import cell_average

_Factored = tuple[Counter[Expr], Expr]  # scalar factors, and what they multiply
_ONE = ufl.as_ufl(1)
_FIXED = "Only a scalar factor of a tensor diffusivity may {}: write it as factor * tensor{}."
_ORDINARY = 0.37  # Where a diffusivity depends on the unknowns, any such value of them shows whether materials differ.


class Medium(NamedTuple):
    """One species' diffusivity, as a scalar factor times a tensor, and the graph whose weights hold that tensor."""

    graph: Graph
    factor: Expr | None
    tensor: Expr | None
    require_unchanged: Callable[[], object]  # raises once any species' tensor has changed


def _common_factors(node: Expr, visit: Callable[[Expr], _Factored]) -> _Factored:
    """a (b A) = (a b) A, and a A + a B = a (A + B), and a A + b A = (a + b) A; so too for entries and branches."""
    operands, rebuild = node.ufl_operands, type(node)
    factors, rest = Counter[Expr](), node
    if isinstance(node, classes.Conj | classes.Variable):
        return visit(operands[0])
    if isinstance(node, classes.Indexed | classes.ComponentTensor | classes.IndexSum):
        factors, rest = visit(operands[0])
        rest = rebuild(rest, operands[1])
    elif isinstance(node, classes.Product):
        (left, first), (right, second) = map(visit, operands)
        factors, rest = left + right, rebuild(first, second)
    elif isinstance(node, classes.Division):
        factors, rest = visit(operands[0])
        factors = factors + Counter([1 / operands[1]])
    elif isinstance(node, classes.Sum | classes.ListTensor | classes.Conditional):
        condition = operands[: isinstance(node, classes.Conditional)]
        parts = list(map(visit, operands[len(condition) :]))
        given = [part for part in parts if not isinstance(part[1], classes.Zero)] or parts
        # A condition may be what keeps the only branch finite.
        factors = Counter() if condition and len(given) == 1 else reduce(operator.and_, (each for each, _ in given))
        scalars = [math.prod((each - factors).elements(), start=_ONE) for each, _ in parts]
        if given[0][1] == given[-1][1] and not isinstance(node, classes.ListTensor):
            scalars = [0 * a if isinstance(part, classes.Zero) else a for a, (_, part) in zip(scalars, parts)]
            factors, rest = factors + Counter([rebuild(*condition, *scalars)]), given[0][1]
        else:
            rest = rebuild(*condition, *(a * part for a, (_, part) in zip(scalars, parts)))
    is_scalar = not (rest.ufl_shape or rest.ufl_free_indices or isinstance(rest, classes.Zero) or rest == _ONE)
    return (factors + Counter([rest]), _ONE) if is_scalar else (factors, rest)


def split(diffusivity: Expr | None) -> tuple[Expr | None, Expr | None]:
    """A scalar factor and a tensor, either of which may be absent."""
    if diffusivity is None or not diffusivity.ufl_shape:
        return diffusivity, None
    factors, tensor = Walker(_common_factors).visit(apply_algebra_lowering(diffusivity))
    return math.prod(factors.elements()) if factors else None, tensor


def cell_values(expression: Expr, mesh: internals.Mesh) -> Array:
    with stop_annotating():
        entries = [expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)]
        columns = [cell_average(entry, mesh, degree=1).dat.data_ro for entry in entries]
    return np.column_stack(columns).reshape(-1, *expression.ufl_shape)


def tensor_values(tensor: Expr, mesh: internals.Mesh) -> Array:
    if tensor.ufl_shape != (mesh.geometric_dimension,) * 2:
        size = mesh.geometric_dimension
        raise InputError(
            f"A tensor diffusivity must be {size} by {size} on this mesh, not of shape {tensor.ufl_shape}."
        )
    return cell_values(tensor, mesh)


def _unchanged(tensors: Sequence[Expr], before: Sequence[Array], mesh: internals.Mesh) -> Callable[[], object]:
    """A check that raises once the tensors no longer have these values."""

    def check() -> bool:
        if not everywhere(mesh.comm, np.array_equal([cell_values(tensor, mesh) for tensor in tensors], before)):
            raise InputError(_FIXED.format("change", ", or make a new Stepper or form"))
        return True

    return Live(Watch(mesh.comm, *tensors), check) if tensors else object


def _may_jump(node: Expr) -> bool:
    is_function = isinstance(node, firedrake.Function) and not is_parameter(node)
    return isinstance(node, classes.Conditional) or (is_function and node.ufl_element() not in ufl.H1)


def materials_of(
    species: Sequence[Model],
    surfaces: Sequence[Ids | None],
    mesh: internals.Mesh,
    varying: Sequence[Expr],
    may_cut: bool,
    symmetry: str | None,
) -> tuple[Graph, list[Medium]]:
    """The common graph, and each species' medium. Unless it ``may_cut``, a jump in a diffusivity makes no interface.

    Reactions take place on the ``surfaces``. ``varying`` are the time and the unknowns' functions.
    """
    dats = {part.dat for node in varying for part in (node, *node.subfunctions)}
    pairs = [split(model.diffusivity) for model in species]
    factors, tensors = [factor for factor, _ in pairs], [tensor for _, tensor in pairs]

    def varies(node: Expr) -> bool:
        return any(getattr(part, "dat", None) in dats for part in (node, *getattr(node, "subfunctions", ())))

    given = [tensor for tensor in tensors if tensor is not None]
    if any(map(varies, terminals_of(*given))):
        raise InputError(_FIXED.format("hold t, a density or a field", ""))
    values = [None if tensor is None else tensor_values(tensor, mesh) for tensor in tensors]

    groups = [law.ids for model in species for law in model.bcs] + list(surfaces)
    named = {int(name) for ids in groups for name in BoundaryNames(mesh)(ids) if isinstance(name, int | np.integer)}
    marked = internals.marked_facets(mesh, interior=True) if named else {}
    ids = tuple(name for name in sorted(named) if anywhere(mesh.comm, name in marked and len(marked[name][0])))

    jumping = [
        rewritten(part, lambda node: ufl.as_ufl(_ORDINARY) if varies(node) and not node.ufl_shape else None)
        for part in (*factors, *given)
        if part is not None and mesh.ufl_cell().cellname != "interval" and any(map(_may_jump, internals.nodes_of(part)))
    ]
    columns = [_sampled(part, mesh) for part in jumping] if may_cut and jumping and internals.has_regions(mesh) else []
    if given or ids or columns:
        materials = np.hstack([np.zeros((len(internals.region_ids(mesh)) * internals.layer_count(mesh), 0)), *columns])
        graph, graphs = graphs_with(mesh, values or [None], ids, materials)
    else:
        graph, graphs = graph_of(mesh), [graph_of(mesh)] * len(species)

    if symmetry:
        require_meridian(mesh, graph.cells, symmetry)
        solids = {flat: revolved(flat, symmetry) for flat in dict.fromkeys([graph, *graphs])}
        graph, graphs = solids[graph], [solids[flat] for flat in graphs]
    check = _unchanged(given, [tensor for tensor in values if tensor is not None], mesh)
    return graph, [Medium(*parts, check) for parts in zip(graphs, factors, tensors)]


def _sampled(expression: Expr, mesh: internals.Mesh) -> Array:
    """A row for each cell. What cannot be evaluated yet is taken to differ between all regions."""
    try:
        values = cell_values(expression, mesh)
    except InputError:
        return 1.0 * np.repeat(internals.region_ids(mesh), internals.layer_count(mesh))[:, None]
    return values.reshape(len(values), int(np.prod(expression.ufl_shape)))
