"""A velocity field as volume fluxes through the interfaces and the boundary."""

from typing import NamedTuple

import firedrake
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..expressions import Memo, Sites, as_expression, sampled
from ..geometry import Graph
from ..geometry.revolution import shell
from ..geometry.topology import facet_measures
from ..solvers.linear import LinearSolver
from ..solvers.matrix import Stencil
from ..solvers.options import SolverOptions
from ..support import internals
from ..support.arrays import Array, dots, norms
from ..support.duals import Values, where
from ..support.parallel import largest
from .formulas import Formula
from .places import Place
from .point import Point
from .symbols import Symbols

_DEGREE = 8
# A weak divergence this small, relative to the fluxes, is a solver's residual.
_SOLENOIDAL = 1e-7


class Flow(NamedTuple):
    edges: Array  # from tail to head
    pieces: Array  # outwards


class SampledDrift:
    """A velocity that holds densities, fields or gradients of cell data is taken on the faces as it is."""

    def __init__(self, formula: Formula, graph: Graph) -> None:
        self.formula, self._boundary, self._areas = formula, graph.boundary, graph.edges.areas

    def through_edges(self, point: Point) -> Values:
        return self.formula.checked(self._along(point, Place.FACES, self._areas))

    def through_pieces(self, point: Point, is_needed: Array) -> Values:
        places = point.places
        outward = self._along(point, Place.CENTRES, places.graph.boundary.normals[places.is_used])
        return self.formula.checked(where(is_needed, self._boundary.areas[places.is_used] * outward, 0.0))

    def _along(self, point: Point, place: Place, directions: Array) -> Values:
        terms = [part * column for part, column in zip(self.formula.components(point, place), directions.T)]
        return sum(terms[1:], terms[0])


class CorrectedDrift:
    """Sampling alone gives each control volume a spurious divergence.

    A potential flow on the graph corrects the fluxes to the divergence that the velocity has on the mesh's own cells.
    """

    def __init__(self, formula: Formula, graph: Graph) -> None:
        self.formula, self._graph = formula, graph
        self._velocity, self._mesh = velocity, mesh = formula.expression, formula.mesh
        all_pieces = np.ones(len(graph.boundary.areas), bool)
        self._at_cells = sampled(velocity, mesh, Sites.centroids(graph), "drift")
        self._at_pieces = sampled(velocity, mesh, Sites.on_boundary(graph, all_pieces, graph.boundary.centres), "drift")
        self._memo: Memo[Flow] = Memo()
        self._solver: LinearSolver | None = None
        self._areas = graph.edges.areas
        weights = norms(self._areas) / norms(graph.edges.offsets)
        self._laplacian = Stencil(np.zeros(graph.size), weights, weights, 1.0)
        self._forms: list[ufl.Form] = []

    def through_edges(self, point: Point) -> Array:
        return self._memo(self._flow, self._at_cells(), self._at_pieces()).edges

    def through_pieces(self, point: Point, is_needed: Array) -> Array:
        return self._memo(self._flow, self._at_cells(), self._at_pieces()).pieces[point.places.is_used]

    def _flow(self, at_cells: Array, at_pieces: Array) -> Flow:
        graph, edges, parts = self._graph, self._graph.edges, self._graph.parts
        tails, heads = graph.ends(at_cells)
        flow = dots(tails + edges.fractions[:, None] * (heads - tails), self._areas)
        outward = graph.boundary.areas * dots(at_pieces, graph.boundary.normals)
        size = largest(graph.comm, norms(self._areas) * np.maximum(norms(tails), norms(heads)), 0.0)
        is_uniform = largest(graph.comm, np.abs(heads - tails), 0.0) == 0 and graph.cells.is_flat
        if is_uniform and edges.slanted is None:
            return Flow(flow, outward)
        # What reaches an interface is already counted, in the edges that cross it.
        divergence, leaving = self._divergence(size), np.where(graph.boundary.is_inside, 0.0, outward)

        # The boundary's quadrature error is shared among the pieces in proportion to their fluxes.
        gross = parts.sums(graph.sum_faces(np.abs(leaving)))
        shares = parts.sums(divergence - graph.sum_faces(leaving)) / np.maximum(gross, 1e-300)
        leaving += np.abs(leaving) * np.clip(graph.halo.extend(shares[parts.labels]), -0.5, 0.5)[graph.boundary.cells]
        defect = divergence - graph.sum_faces(leaving) - graph.sum_at_cells(flow, -flow)
        defect -= graph.volumes * parts.spread(parts.sums(defect) / parts.sums(graph.volumes))
        if largest(graph.comm, np.abs(defect)) > 1e-14 * size:
            self._solver = self._solver or LinearSolver(graph, SolverOptions({"ksp_rtol": 1e-12}), is_reused=True)
            self._solver.use(self._laplacian)
            flow -= self._laplacian.forward * graph.differences(self._solver.solve(defect)[0])
        return Flow(flow, np.where(graph.boundary.is_inside, outward, leaving))

    def _divergence(self, size: float) -> Array:
        """Each cell's net outflow; zero if the velocity is divergence-free against CG1, as Taylor-Hood's is."""
        self._forms = self._forms or self._divergence_forms()
        by_cell, by_vertex = self._forms
        if largest(self._graph.comm, np.abs(internals.assemble(by_vertex).dat.data_ro)) <= _SOLENOIDAL * size:
            return np.zeros(self._graph.size)
        return internals.assemble(by_cell).dat.data_ro.copy()

    def _divergence_forms(self) -> list[ufl.Form]:
        mesh, velocity = self._mesh, shell(self._mesh, self._graph.symmetry) * self._velocity
        cell_test, vertex_test = (
            firedrake.TestFunction(firedrake.FunctionSpace(mesh, *element)) for element in (("DG", 0), ("CG", 1))
        )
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
    return SampledDrift(formula, graph) if formula.variables else CorrectedDrift(formula, graph)
