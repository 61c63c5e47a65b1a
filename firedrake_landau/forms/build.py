"""Choosing how the form is written on a given mesh."""

from typing import Any

import firedrake
import numpy as np
import ufl
from pyadjoint import annotate_tape
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.domain import extract_domains

from ..discrete.materials import split, tensor_values, unchanged
from ..errors import InputError
from ..expressions import Program, as_expression, terminals_of
from ..expressions.symbolic import block_of, differentiated_cell_data
from ..geometry import graph_of
from ..geometry.gradients import gradient_maps
from ..geometry.media import graphs_with
from ..interaction.convolution import Convolution
from ..kernels import Kernel
from ..model.conditions import Inflow
from ..model.species import Model
from ..support import internals
from ..support.parallel import anywhere
from . import facets
from .cell_maps import Convolving, Divergence, Gradient
from .operator import apply_map

METHODS = ("auto", "graph", "circumcentres")


def _mesh_of(*expressions: Any) -> internals.Mesh:
    domains = {mesh for expression in expressions for domain in extract_domains(expression) for mesh in domain.meshes}
    if len(domains) != 1:
        raise InputError("The density, the test function and the coefficients must all be on one mesh.")
    return domains.pop()


def _block_of(expression: Any, name: str) -> int | None:
    """The place in a mixed space of a density or test function, which is checked to be DG0."""
    block = None
    for source in (source for source in Program(expression).inputs if not source.is_parameter):
        space: Any = source.node.function_space() if hasattr(source.node, "function_space") else ()
        if len(space) > 1:
            block = block_of(space, source.component[0])[0]
            space = space[block]
        if not len(space) or space.ufl_element().embedded_superdegree != 0:
            raise InputError(f"{name} must be in DG0, or be a DG0 component of a mixed space.")
    return block


def convolve(interaction: Kernel | Convolution, rho: Any) -> Any:
    """W∗ρ as a UFL expression that follows ``rho``, for potentials and other terms of a form."""
    rho = as_expression(rho, "The density")
    mesh = _mesh_of(rho)
    convolution = interaction if isinstance(interaction, Convolution) else Convolution(interaction, mesh)
    convolution.require_mesh(mesh)
    strength, profile = convolution.expressions
    if annotate_tape() and any(isinstance(terminal, firedrake.Function) for terminal in terminals_of(profile)):
        raise InputError("The adjoint sees a kernel's strength but not its shape. Make shape parameters Constants.")
    return strength * apply_map(Convolving(convolution, graph_of(mesh)), [rho], mesh, _block_of(rho, "The density"))


def _through_graph(
    rho: Any, v: Any, potential: Any, diffusivity: Any, mesh: internals.Mesh, centroids: Any, divergence: Divergence
) -> Any:
    data = [facets.at_points(term, mesh, centroids, shifts_functions=False) for term in (potential, diffusivity)]
    block = _block_of(v, "The test function")
    if not (trials := extract_arguments(rho)):
        return apply_map(divergence, [rho, *data], mesh, block) * v * ufl.dx
    stand_in = firedrake.Function(trials[0].function_space())
    if extract_coefficients(rho):
        raise InputError(
            "On this mesh lhs() and rhs() cannot split the form. Call form() once for the trial function and "
            "once for the known part, or write the problem as F == 0."
        )
    residual = apply_map(divergence, [ufl.replace(rho, {trials[0]: stand_in}), *data], mesh, block) * v * ufl.dx
    return expand_derivatives(firedrake.derivative(residual, stand_in, trials[0]))


def form(rho: Any, v: Any, potential: Any = 0.0, *, diffusivity: Any = 1.0, bcs: Any = (), method: str = "auto") -> Any:
    """The weak form of -∇·(D (∇ρ + ρ∇Φ)), so that ``Dt(rho) * v * dx + form(rho, v, potential)`` is a residual.

    ``rho`` and ``v`` are DG0, possibly components of a mixed space. The potential and the diffusivity
    may be any scalar expressions, of other unknowns too, the latter times a fixed symmetric matrix.
    ``bcs`` are this package's conditions.

    "auto" gives plain facet integrals on orthogonal meshes, and elsewhere does as "graph", which
    applies the stepper's fluxes through an external operator. "circumcentres" gives plain integrals
    on Delaunay triangles, at first order.
    """
    if method not in METHODS:
        raise InputError(f"method must be one of {METHODS}, not {method!r}.")
    model = Model(
        potential=0.0 if potential is None else potential,
        diffusivity=1.0 if diffusivity is None else diffusivity,
        bcs=bcs,
    )
    rho, v = as_expression(rho, "The density"), as_expression(v, "The test function")
    mesh = _mesh_of(rho, v, model.potential, model.diffusivity)
    graph = graph_of(mesh)
    marked = internals.marked_facets(mesh, interior=True)
    named = [name for own in model.bcs for name in graph.ids(own.ids)]
    if model.membranes or anywhere(mesh.comm, any(len(marked[name][0]) for name in named if name in marked)):
        raise InputError("A form cannot have a Membrane or other conditions on interior facets. Use a Stepper.")
    graph.boundary_masks([condition.ids for condition in model.bcs])
    _block_of(rho, "The density")
    _block_of(v, "The test function")
    if extract_arguments(model.potential) or extract_arguments(model.diffusivity):
        raise InputError("The form is not linear in its coefficients: use Functions, not trial functions, and F == 0.")
    if differentiated_cell_data(model.potential) or differentiated_cell_data(model.diffusivity):
        raise InputError(
            "In a form the gradient of a DG0 function is zero. For a drift along it, give the function as potential=."
        )
    centroids, check = facets.cell_points(mesh, graph.centroids), unchanged([], mesh)
    factor, tensor = split(model.diffusivity)
    terms = rho, v, model.potential, as_expression(1.0, "diffusivity") if factor is None else factor, mesh
    if tensor is not None:
        if method == "circumcentres" or not all(isinstance(condition, Inflow) for condition in model.bcs):
            raise InputError("A form with a tensor diffusivity takes only Inflow conditions, and not 'circumcentres'.")
        graph, method = graphs_with(mesh, [tensor_values(tensor, mesh)], (), np.zeros((graph.size, 0)))[1][0], "graph"
        check = unchanged([tensor], mesh)
    if method == "circumcentres":
        interior = facets.interior_form(*terms, facets.circumcentres(mesh, graph), is_orthogonal=False)
    elif method == "auto" and graph.is_orthogonal:
        interior = facets.interior_form(*terms, centroids, is_orthogonal=True)
    else:
        interior = _through_graph(*terms, centroids, Divergence(graph, check))
    slope = None
    if facets.holds_cell_data(model.potential) and not all(isinstance(condition, Inflow) for condition in model.bcs):
        values = [facets.at_points(model.potential, mesh, centroids, shifts_functions=False)]
        maps = (Gradient(graph, component) for component in gradient_maps(graph))
        slope = ufl.as_vector([apply_map(own, values, mesh, _block_of(v, "The test function")) for own in maps])
    return sum(facets.boundary_forms(*terms, centroids, model.bcs, slope), interior) if model.bcs else interior
