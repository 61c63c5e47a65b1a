"""A velocity u as volume fluxes: u·(area × normal) through each edge's interface and each boundary face."""

from collections.abc import Iterable
from functools import cache, cached_property, partial
from typing import NamedTuple

import firedrake
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..discrete import Formula, Place, State, Symbols, sum_of
from ..expressions import Memo, as_expression, sampled
from ..expressions.symbolic import rewritten, with_constants
from ..geometry import Graph
from ..geometry.revolution import shell
from ..geometry.topology import facet_measures
from ..solvers import Layout, LinearSolver, laplace_solver, multiply
from ..support import TINY, Array, Values, followed, internals, largest, norms, total, value_of, where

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
        self._layout = cache(lambda _, size: Layout(graph.comm, [size]))  # by name, for values that carry derivatives
        self._areas = graph.edges.areas
        self._weights = norms(self._areas) / norms(graph.edges.offsets)

    @cached_property
    def _solver(self) -> LinearSolver:
        return laplace_solver(self._graph, self._weights)

    def through_edges(self, state: State) -> Values:
        return self._at(state).edges

    def through_faces(self, state: State, is_needed: Array) -> Values:
        return self._at(state).faces

    def _at(self, state: State) -> Flow:
        if state.controls and state.controls.are_in(self.formula.terminals):
            parts = (self.formula.components(state, place) for place in (Place.CELLS, Place.CENTRES))
            return state.derived(self, lambda: self._flow(state, next(parts), next(parts)))
        return followed(self._present)

    def _present(self) -> Flow:
        return self._memo(
            lambda cells, faces: self._flow(State({}), cells.T, faces.T), self._at_cells(), self._at_faces()
        )

    def _flow(self, state: State, at_cells: Iterable[Values], at_faces: Iterable[Values]) -> Flow:
        """From the velocity's components."""
        graph, edges, places = self._graph, self._graph.edges, self.formula.places
        ends = [graph.ends(component) for component in at_cells]
        flow = sum_of(
            (1, (tails + edges.fractions * (heads - tails)) * area) for (tails, heads), area in zip(ends, self._areas.T)
        )
        outward = graph.boundary.areas * sum_of(
            (1, part * normal) for part, normal in zip(at_faces, graph.boundary.normals.T)
        )
        tails, heads = (np.column_stack([value_of(end) for end in side]) for side in zip(*ends))
        noise = _ROUND_OFF * largest(graph.comm, norms(self._areas) * np.maximum(norms(tails), norms(heads)), 0.0)
        is_uniform = largest(graph.comm, np.abs(heads - tails), 0.0) == 0 and graph.cells.is_flat
        if is_uniform and edges.slanted is None and not state.controls:
            return Flow(flow, outward)
        # What reaches an interface is already counted, in the edges that cross it.
        divergence, leaving = self._divergence(state, noise), where(graph.boundary.is_inside, 0.0, outward)

        # The boundary's quadrature error is shared among the faces in proportion to their fluxes.
        sizes = np.sign(value_of(leaving)) * leaving
        magnitudes = self._over_parts(state, "magnitudes", places.sum_by_cell(sizes))
        errors = self._over_parts(state, "errors", divergence - places.sum_by_cell(leaving))
        shares = where(magnitudes > noise, errors / np.maximum(magnitudes, noise + TINY), 0.0)
        leaving = leaving + sizes * places.behind(np.minimum(np.maximum(shares, -_MAX_SHARE), _MAX_SHARE))
        defect = divergence - places.sum_by_cell(leaving) - graph.net_outflow(flow)
        if state.controls or largest(graph.comm, np.abs(self._balanced(defect))) > noise:
            layout = self._layout("potential", graph.size)
            potential = state.mapped(defect, layout, layout, self._potential, self._potential)
            flow = flow - self._weights * graph.differences(potential)
        return Flow(flow, leaving if edges.joints is None else leaving + places.joints.outwards(flow))

    def _over_parts(self, state: State, name: str, values: Values) -> Values:
        """In each cell, the sum over its connected part."""
        parts, layout = self._graph.parts, self._layout(name, self._graph.size)

        def add_up(terms: Array) -> Array:
            return parts.sums(terms)[parts.labels]

        return state.mapped(values, layout, layout, add_up, add_up)

    def _balanced(self, defect: Array) -> Array:
        volumes, parts = self._graph.volumes, self._graph.parts
        return defect - volumes * parts.spread(parts.sums(defect) / parts.sums(volumes))

    def _potential(self, defect: Array) -> Array:
        """ψ, with a mean of zero, which makes this map symmetric."""
        volumes = self._graph.volumes
        return self._balanced(volumes * self._solver.solve(self._balanced(defect))[0]) / volumes

    def _divergence(self, state: State, noise: float) -> Values:
        """Each cell's net outflow a, unless that far exceeds the divergence r against CG1, as Taylor-Hood's does.

        Then it is θ a + (1 − θ) b, where b shares out r among the cells and θ = (C Σ|r| / Σ|a|)⁴.
        That is continuous in the velocity, and vanishes with either a or r.
        """
        by_cell, by_vertex = (self._assembled(state, index) for index in range(2))
        cells, vertices = self._layout("cells", self._graph.size), self._layout("vertices", len(value_of(by_vertex)))
        strong, weak = total(
            self._graph.comm, np.array([np.abs(value_of(each)).sum() for each in (by_cell, by_vertex)])
        )
        if strong <= _CANCELLATION * weak + noise * self._graph.global_size:
            return by_cell
        strong = state.summed(np.abs(by_cell), cells, self._layout("strong", cells.size))
        weak = state.summed(np.abs(by_vertex), vertices, self._layout("weak", cells.size))
        share, (masses, matrix) = (_CANCELLATION * weak / strong) ** 4, self._projection
        maps = partial(multiply, matrix), partial(multiply, matrix, transposed=True)
        return share * by_cell + (1 - share) * state.mapped(by_vertex / masses, vertices, cells, *maps)

    def _assembled(self, state: State, index: int) -> Values:
        integrals, form = self._divergences[index]
        values = internals.assemble(form).dat.data_ro.copy()
        if controls := state.controls:
            size = len(values)
            values = sum(
                (controls.change_of((self, index, i), *each, size) for i, each in enumerate(integrals)), values
            )
        return values

    @cached_property
    def _projection(self) -> tuple[Array, PETSc.Mat]:
        """The lumped masses of CG1, and the matrix that integrates a function in it over each cell."""
        cell_test, vertex_test = (form.arguments()[0] for _, form in self._divergences)
        nodal, weight = firedrake.TrialFunction(vertex_test.function_space()), shell(self._mesh, self._graph.symmetry)
        matrix = internals.assemble(weight * nodal * cell_test * ufl.dx, mat_type="aij").petscmat
        return multiply(matrix, np.ones(self._graph.size), transposed=True), matrix

    @cached_property
    def _divergences(self) -> list[tuple[list[tuple[Expr, ufl.Measure]], ufl.Form]]:
        """The integrals for a and for r, each with their sum."""
        mesh, velocity = self._mesh, shell(self._mesh, self._graph.symmetry) * with_constants(self._velocity)
        cell_test = firedrake.TestFunction(firedrake.FunctionSpace(mesh, "DG", 0))
        vertex_test = firedrake.TestFunction(firedrake.FunctionSpace(mesh, "CG", 1))
        interior, exterior = facet_measures(mesh, _DEGREE)
        outward = ufl.dot(velocity, ufl.FacetNormal(mesh))
        by_cell = [(ufl.jump(outward) / 2 * ufl.jump(cell_test), interior), (outward * cell_test, exterior)]
        by_vertex = [
            (outward * vertex_test, exterior),
            (-ufl.dot(velocity, ufl.grad(vertex_test)), ufl.dx(degree=_DEGREE)),
        ]
        return [(each, sum(integrand * measure for integrand, measure in each)) for each in (by_cell, by_vertex)]


def drift_of(velocity: Expr, symbols: Symbols, graph: Graph) -> SampledDrift | CorrectedDrift:
    dimension = symbols.mesh.geometric_dimension
    if dimension == 1 and not velocity.ufl_shape:
        velocity = ufl.as_vector([velocity])
    formula = symbols.formula(as_expression(velocity, "drift", (dimension,)), "drift")
    is_data = all(variable.as_data is not None for variable in formula.variables.values())
    return CorrectedDrift(formula, graph) if is_data else SampledDrift(formula, graph)
