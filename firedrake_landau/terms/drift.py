"""A velocity u as volume fluxes: u·(area × normal) through each edge's interface and each boundary face."""

from functools import cached_property
from typing import NamedTuple

import firedrake
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..discrete import Formula, Place, State, Symbols
from ..expressions import Memo, as_expression, sampled
from ..expressions.symbolic import rewritten, with_constants
from ..geometry import Graph
from ..geometry.revolution import shell
from ..geometry.topology import facet_measures
from ..solvers import LinearSolver, laplace_solver
from ..support import TINY, Array, Values, dots, followed, internals, largest, norms, total, where

_DEGREE = 8  # of the quadrature for the divergence, whose error is round-off for a velocity that the mesh resolves
# C below. Random sources in the cells cancel up to fivefold at the vertices; what cancels more is an element's error.
_CANCELLATION = 10
_ROUND_OFF = 1e-14  # A defect below this fraction of the fluxes is left as it is.
_MAX_SHARE = 0.5  # No boundary flux is changed by more, so none changes sign.


class Flow(NamedTuple):
    edges: Array  # from tail to head
    faces: Array  # outwards


class SampledDrift:
    """A velocity that depends on the unknowns, or on gradients of cell data, is taken on the faces as it is."""

    def __init__(self, formula: Formula, graph: Graph) -> None:
        self.formula, self._boundary, self._areas = formula, graph.boundary, graph.edges.areas

    def through_edges(self, state: State) -> Values:
        return self.formula.checked(self._along(state, Place.EDGES, self._areas))

    def through_faces(self, state: State, is_needed: Array) -> Values:
        outward = self._along(state, Place.CENTRES, self._boundary.normals)
        return self.formula.checked(where(is_needed, self._boundary.areas * outward, 0.0))

    def _along(self, state: State, place: Place, directions: Array) -> Values:
        terms = [part * column for part, column in zip(self.formula.components(state, place), directions.T)]
        return sum(terms[1:], terms[0])


class CorrectedDrift:
    """Sampling alone gives each control volume a spurious divergence.

    A potential flow on the graph corrects the fluxes to the divergence that the velocity has on the mesh's own cells:
    they become flow − T (ψ_L − ψ_K), where Σ_L T (ψ_K − ψ_L) is the defect of cell K.
    """

    def __init__(self, formula: Formula, graph: Graph) -> None:
        self.formula, self._graph = formula, graph
        data = {node: variable.as_data for node, variable in formula.variables.items()}
        self._velocity, self._mesh = velocity, mesh = rewritten(formula.expression, data.get), formula.mesh
        self._at_cells = sampled(velocity, mesh, formula.places.sites(Place.CELLS), "drift")
        self._at_faces = sampled(velocity, mesh, formula.places.sites(Place.CENTRES), "drift")
        self._memo: Memo[Flow] = Memo()
        self._areas = graph.edges.areas
        self._weights = norms(self._areas) / norms(graph.edges.offsets)

    @cached_property
    def _solver(self) -> LinearSolver:
        return laplace_solver(self._graph, self._weights)

    def through_edges(self, state: State) -> Array:
        return followed(self._present).edges

    def through_faces(self, state: State, is_needed: Array) -> Array:
        return followed(self._present).faces

    def _present(self) -> Flow:
        return self._memo(self._flow, self._at_cells(), self._at_faces())

    def _flow(self, at_cells: Array, at_faces: Array) -> Flow:
        graph, edges, parts = self._graph, self._graph.edges, self._graph.parts
        tails, heads = graph.ends(at_cells)
        flow = dots(tails + edges.fractions[:, None] * (heads - tails), self._areas)
        outward = graph.boundary.areas * dots(at_faces, graph.boundary.normals)
        size = largest(graph.comm, norms(self._areas) * np.maximum(norms(tails), norms(heads)), 0.0)
        is_uniform = largest(graph.comm, np.abs(heads - tails), 0.0) == 0 and graph.cells.is_flat
        if is_uniform and edges.slanted is None:
            return Flow(flow, outward)
        # What reaches an interface is already counted, in the edges that cross it.
        divergence, leaving = self._divergence(), np.where(graph.boundary.is_inside, 0.0, outward)

        # The boundary's quadrature error is shared among the faces in proportion to their fluxes.
        magnitudes = parts.sums(graph.sum_faces(np.abs(leaving)))
        shares = parts.sums(divergence - graph.sum_faces(leaving)) / np.maximum(magnitudes, TINY)
        shares = np.clip(graph.halo.extend(shares[parts.labels]), -_MAX_SHARE, _MAX_SHARE)
        leaving += np.abs(leaving) * shares[graph.boundary.cells]
        defect = divergence - graph.sum_faces(leaving) - graph.sum_at_cells(flow, -flow)
        defect -= graph.volumes * parts.spread(parts.sums(defect) / parts.sums(graph.volumes))
        if largest(graph.comm, np.abs(defect)) > _ROUND_OFF * size:
            flow -= self._weights * graph.differences(self._solver.solve(defect)[0])
        return Flow(flow, leaving if edges.joints is None else leaving + self.formula.places.joints.outwards(flow))

    def _divergence(self) -> Array:
        """Each cell's net outflow a, unless that far exceeds the divergence r against CG1, as Taylor-Hood's does.

        Then it is θ a + (1 − θ) b, where b shares out r among the cells and θ = (C Σ|r| / Σ|a|)⁴.
        That is continuous in the velocity, and vanishes with either a or r.
        """
        by_cell, by_vertex = (internals.assemble(form).dat.data_ro.copy() for form in self._divergence_forms)
        strong, weak = total(self._graph.comm, np.array([np.abs(by_cell).sum(), np.abs(by_vertex).sum()]))
        if strong <= _CANCELLATION * weak:
            return by_cell
        masses, nodal, shared_out = self._projection
        nodal.dat.data_wo[:] = by_vertex / masses
        share = (_CANCELLATION * weak / strong) ** 4
        return share * by_cell + (1 - share) * internals.assemble(shared_out).dat.data_ro

    @cached_property
    def _projection(self) -> tuple[Array, firedrake.Function, ufl.Form]:
        """The lumped masses of CG1, a function in it, and that function's integral over each cell."""
        cell_test, vertex_test = (form.arguments()[0] for form in self._divergence_forms)
        nodal, weight = firedrake.Function(vertex_test.function_space()), shell(self._mesh, self._graph.symmetry)
        masses = internals.assemble(weight * vertex_test * ufl.dx).dat.data_ro.copy()
        return masses, nodal, weight * nodal * cell_test * ufl.dx

    @cached_property
    def _divergence_forms(self) -> list[ufl.Form]:
        mesh, velocity = self._mesh, shell(self._mesh, self._graph.symmetry) * with_constants(self._velocity)
        cell_test = firedrake.TestFunction(firedrake.FunctionSpace(mesh, "DG", 0))
        vertex_test = firedrake.TestFunction(firedrake.FunctionSpace(mesh, "CG", 1))
        interior, exterior = facet_measures(mesh, _DEGREE)
        outward = ufl.dot(velocity, ufl.FacetNormal(mesh))
        by_cell = ufl.jump(outward) / 2 * ufl.jump(cell_test) * interior + outward * cell_test * exterior
        by_vertex = outward * vertex_test * exterior - ufl.dot(velocity, ufl.grad(vertex_test)) * ufl.dx(degree=_DEGREE)
        return [by_cell, by_vertex]


def drift_of(velocity: Expr, symbols: Symbols, graph: Graph) -> SampledDrift | CorrectedDrift:
    dimension = symbols.mesh.geometric_dimension
    if dimension == 1 and not velocity.ufl_shape:
        velocity = ufl.as_vector([velocity])
    formula = symbols.formula(as_expression(velocity, "drift", (dimension,)), "drift")
    is_data = all(variable.as_data is not None for variable in formula.variables.values())
    return CorrectedDrift(formula, graph) if is_data else SampledDrift(formula, graph)
