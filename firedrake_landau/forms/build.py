"""Choosing how the form is written on a given mesh."""

from collections.abc import Sequence
from dataclasses import fields, replace

import firedrake
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..errors import InputError
from ..expressions import Program, as_expression
from ..expressions.bound import require_values_in_cells
from ..expressions.symbolic import (
    Coefficient,
    block_of,
    differentiated_cell_data,
    is_interpolant,
    is_uniform,
    rewritten,
)
from ..geometry import graph_of
from ..interaction.convolution import Convolution
from ..interaction.kernels import Kernel
from ..model.conditions import Condition, Membrane
from ..model.species import Model
from ..support import internals
from . import integrals
from .cell_maps import Convolving
from .operator import apply_map
from .terms import Terms

METHODS = ("auto", "graph", "circumcentres")
_NOT_IN_FORMS = "interaction", "fields", "internal_energy", "excess_energy", "symmetry", "capacity"


def _mesh_of(*expressions: Expr) -> internals.Mesh:
    domains = {mesh for expression in expressions for domain in extract_domains(expression) for mesh in domain.meshes}
    if len(domains) != 1:
        raise InputError("The density, the test function and the coefficients must all be on one mesh.")
    return domains.pop()


def _block_of(expression: Expr, name: str) -> int | None:
    """The place in a mixed space of a density or test function, which is checked to be DG0."""
    block = None
    for source in (source for source in Program(expression).inputs if not source.is_parameter):
        if not source.space or source.space.ufl_element().embedded_superdegree != 0 or internals.split_of(source.space):
            raise InputError(f"{name} must be in DG0, or be a DG0 component of a mixed space.")
        if len(space := source.node.function_space()) > 1:
            block = block_of(space, source.component[0])[0]
    return block


def convolve(interaction: Kernel | Convolution, rho: Coefficient) -> Expr:
    """(W∗ρ)(x) = ∫ W(x − y) ρ(y) dy as a UFL expression that follows ``rho``, for any coefficient, energy or form.

    ``rho`` may be any scalar expression, and may itself hold ``convolve``.

    Examples
    --------
    >>> model = Model(decay=convolve(kernels.Gaussian(-1.0, 0.1), rho**2))
    """
    rho = as_expression(rho, "The density")
    mesh = interaction.mesh if isinstance(interaction, Convolution) and is_uniform(rho) else _mesh_of(rho)
    convolution = interaction if isinstance(interaction, Convolution) else Convolution(interaction, mesh, _is_lazy=True)
    convolution.require_mesh(mesh)
    convolving = Convolving(convolution, graph_of(mesh))
    return convolution.expressions[0] * apply_map(
        convolving, [rho, *convolving.shape_parameters], mesh, _free_block(rho)
    )


def _free_block(expression: Expr) -> int | None:
    """If it holds a mixed function, the place of a block that can have no ``DirichletBC``: one of DG0, or a new one."""
    holders = (node for node in internals.nodes_of(expression) if isinstance(node, firedrake.Function | ufl.Argument))
    for space in (space for node in holders if len(space := node.function_space()) > 1):
        return [*(part.ufl_element().embedded_superdegree for part in space), 0].index(0)
    return None


def form(
    rho: Expr,
    v: Expr,
    potential: Coefficient | None = 0.0,
    *,
    diffusivity: Coefficient | None = 1.0,
    drift: Expr | Sequence[Coefficient] | None = None,
    bcs: Condition | Membrane | Sequence[Condition | Membrane] = (),
    method: str | None = "auto",
    **coefficients: Coefficient | None,
) -> ufl.BaseForm:
    """The weak form of −∇·(D (∇ρ + ρ∇Φ) − u ρ), so that ``Dt(rho) * v * dx + form(rho, v, potential)`` is a residual.

    Parameters
    ----------
    rho, v
        DG0, possibly components of a mixed space.
    potential, diffusivity, drift, bcs
        As in ``Model``. They may depend on any of the problem's unknowns.
    method
        "graph" applies the stepper's own terms through an external operator. "auto" gives plain facet integrals
        where those have the same values, and otherwise does as "graph". "circumcentres" gives plain integrals on
        Delaunay triangles, at first order.
    coefficients
        Any other coefficient of a ``Model``, such as ``source`` or ``decay``.

    Examples
    --------
    >>> solve(form(rho, v, x[0], drift=velocity, bcs=[Dirichlet(1, 1), Outflow(2)]) == 0, rho)
    """
    if (method := method or "auto") not in METHODS:
        raise InputError(f"method must be one of {METHODS}, not {method!r}.")
    if refused := [name for name in _NOT_IN_FORMS if name in coefficients]:
        raise InputError(
            f"A form takes no {refused[0]}. Write it into the coefficients or your own integrals, or use a Stepper."
        )
    potential, diffusivity = 0.0 if potential is None else potential, 1.0 if diffusivity is None else diffusivity
    model = Model(potential=potential, diffusivity=diffusivity, drift=drift, bcs=bcs, **coefficients)  # type: ignore[arg-type]
    rho, v = as_expression(rho, "The density"), as_expression(v, "The test function")
    mesh, block = _mesh_of(rho, v, *_expressions_in(model).values()), _block_of(v, "The test function")
    _block_of(rho, "The density")
    # On its own, UFL takes an external operator for a form.
    bare = {name: value for name, value in _expressions_in(model).items() if isinstance(value, ufl.ExternalOperator)}
    model = replace(model, **{name: firedrake.Constant(1.0) * value for name, value in bare.items()})
    if any(map(extract_arguments, _expressions_in(model).values())):
        raise InputError("The form is not linear in its coefficients: use Functions, not trial functions, and F == 0.")

    data = [expression for law in model.bcs for expression in _expressions_in(law).values()]
    nodes = internals.nodes_of(*_expressions_in(model).values(), *data)
    if any(differentiated_cell_data(node) for node in nodes if isinstance(node, ufl.ExternalOperator)):
        raise InputError("In a form, convolve() cannot hold the gradient of cell data. Write grad(convolve(...)).")

    # The terms take a Function in place of a trial function, by which they are then differentiated.
    arguments = (trial for part in (rho, *data) for trial in extract_arguments(part))
    trials = {trial: firedrake.Function(trial.function_space()) for trial in arguments}
    laws = [replace(law, **{k: rewritten(v, trials.get) for k, v in _expressions_in(law).items()}) for law in model.bcs]
    terms = Terms(replace(model, bcs=laws), rewritten(rho, trials.get), mesh)

    # Facet integrals cannot differentiate a symbolic interpolant.
    derivatives = internals.nodes_of(*(node for node in nodes if isinstance(node, ufl.classes.CompoundDerivative)))
    has_integrals = terms.has_integrals and not (ufl.shape(model.diffusivity) or any(map(is_interpolant, derivatives)))
    graph = graph_of(mesh)
    if method == "circumcentres" and not has_integrals:
        raise InputError("'circumcentres' takes only a potential, a scalar diffusivity and conditions on the boundary.")
    is_exact = has_integrals and graph.is_orthogonal and terms.matches_integrals(is_linear=bool(trials))
    if method == "circumcentres" or (method == "auto" and is_exact):
        centroids = integrals.cell_points(mesh, graph.centroids)
        parts = rho, v, model.potential, model.diffusivity, mesh
        centres = integrals.circumcentres(mesh, graph) if method == "circumcentres" else centroids
        interior = integrals.interior_integrals(parts, centres, is_orthogonal=centres is centroids)
        return sum((integrals.boundary_integral(parts, centroids, law) for law in model.conditions), interior)

    for source in Program(ufl.as_vector(terms.operands)).inputs:
        if source.space and "Trace" in repr(source.space.ufl_element()):  # The operator can integrate all else.
            require_values_in_cells(source, "A coefficient")
    # Firedrake cannot assemble an external operator's Jacobian a second time unless an ordinary form is added to it.
    nothing = firedrake.Constant(0.0) * terms.operands[0]
    residual = (apply_map(terms, terms.operands, mesh, block) + nothing) * v * ufl.dx
    if not trials:
        return residual
    ((trial, stand_in),) = trials.items()
    zero = {stand_in: ufl.zero(*stand_in.ufl_shape)}
    if extract_coefficients(rho) or any(rewritten(part, zero.get) != 0 for part in terms.right_hand_sides()):
        raise InputError(
            "Here lhs() and rhs() cannot split the form. Call form() once for the trial function with zero data and "
            "once for the known part, or write the problem as F == 0."
        )
    return expand_derivatives(firedrake.derivative(residual, stand_in, trial))


def _expressions_in(description: Model | Condition | Membrane) -> dict[str, Expr]:
    given = {field.name: getattr(description, field.name) for field in fields(description)}
    return {name: value for name, value in given.items() if isinstance(value, Expr)}
