"""Linear operators on cell data. Each has an adjoint A*, with Σ |K| g (A f) = Σ |K| f (A* g)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import firedrake
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ..expressions import terminals_of
from ..geometry import Graph, graph_of
from ..geometry.gradients import gradient_factors
from ..geometry.topology import facet_measures
from ..interaction.convolution import Convolution
from ..solvers import Layout
from ..solvers.matrix import coo_matrix, scaled
from ..support import Array, Values, internals
from ..support.sparse import Gather, entries_of
from .state import State

_FACET_DEGREE = 3  # It integrates a linear function over a bilinear facet exactly.


class Operator(ABC):
    keeps_constants = True  # False if it takes them to zero

    @property
    def terminals(self) -> list[Expr]:
        """The ``Constant``s that it follows."""
        return []

    @abstractmethod
    def __call__(self, state: State, values: Values, layout: Layout) -> Values:
        """With derivatives, the result counts as further unknowns that have this layout."""

    @property
    def adjoint(self) -> "Operator":
        return self

    def symbol(self, wavenumber: Expr) -> Expr | float:
        """About the factor by which it multiplies a short wave."""
        return 0


@dataclass(frozen=True)
class Convolving(Operator):
    """W∗f without the strength of W, which stays in the expression."""

    convolution: Convolution

    @property
    def terminals(self) -> list[Expr]:
        return terminals_of(self.convolution.expressions[1])

    def __call__(self, state: State, values: Values, layout: Layout) -> Values:
        return state.convolved(self.convolution, self.convolution.strength_ratio * values, layout, layout)

    @property
    def adjoint(self) -> "Convolving":
        return Convolving(self.convolution.transposed())


@dataclass(frozen=True)
class Integrating(Operator):
    """∫ f dx, in every cell."""

    graph: Graph

    def __call__(self, state: State, values: Values, layout: Layout) -> Values:
        return state.summed(self.graph.volumes * values, layout, layout)


@dataclass(frozen=True)
class Laplacian(Operator):
    """(Δf)_K = Σ_L T (f_L − f_K) / |K|. Nothing crosses the boundary, so ∂f/∂n = 0 there."""

    graph: Graph
    keeps_constants = False

    def __call__(self, state: State, values: Values, layout: Layout) -> Values:
        graph = self.graph
        return state.named(graph.net_outflow(graph.edges.weights * graph.differences(values)), layout) / graph.volumes

    def symbol(self, wavenumber: Expr) -> Expr:
        return -(wavenumber**2)


@dataclass(frozen=True)
class PartialDerivative(Operator):
    """Green-Gauss: (∂f/∂x_i)_K = ∮ f n_i ds / |K| over the mesh's own facets, or the adjoint of that.

    On a facet f is the mean of the two cells' linear reconstructions. So a linear f is exact, and Σ |K| ∂f/∂x_i is a
    boundary term. A least-squares gradient lacks the latter, and an energy of it has the wrong minimum.
    """

    mesh: internals.Mesh
    graph: Graph
    axis: int
    is_adjoint: bool = False

    def __call__(self, state: State, values: Values, layout: Layout) -> Values:
        return state.named(self._gather(values), layout)

    @property
    def adjoint(self) -> "PartialDerivative":
        return PartialDerivative(self.mesh, self.graph, self.axis, not self.is_adjoint)

    def symbol(self, wavenumber: Expr) -> Expr:
        return wavenumber / self.graph.dimension**0.5

    @cached_property
    def _gather(self) -> Gather:
        flat, volumes = graph_of(self.mesh), self.graph.volumes
        matrix, *moments = (self._through_facets(row) for row in np.eye(1 + self.mesh.geometric_dimension))
        for moment, gradient in zip(moments, _least_squares_gradients(flat)):
            matrix.axpy(1.0, moment.matMult(gradient))
        matrix = scaled(matrix, 1 / flat.volumes)
        if self.is_adjoint:
            matrix = scaled(scaled(matrix, volumes).transpose(), 1 / volumes)
        return Gather(flat.halo.numbering, flat.size, *entries_of(matrix))

    def _through_facets(self, weights: Array) -> PETSc.Mat:
        """The matrix of f ↦ ∮ (the mean over the two sides of f weights·(1, x − x_K)) n_i ds."""
        mesh, space = self.mesh, firedrake.FunctionSpace(self.mesh, "DG", 0)
        centroids = firedrake.Function(firedrake.VectorFunctionSpace(mesh, "DG", 0))
        centroids.dat.data_wo[...] = graph_of(mesh).centroids.reshape(centroids.dat.data_ro.shape)
        # With Constants, one form is compiled for all.
        basis = ufl.as_vector([1, *(ufl.SpatialCoordinate(mesh) - centroids)])
        direction = firedrake.Constant(np.eye(mesh.geometric_dimension)[self.axis])
        value = ufl.dot(firedrake.Constant(weights), basis) * firedrake.TrialFunction(space)
        outward = ufl.dot(ufl.FacetNormal(mesh), direction) * firedrake.TestFunction(space)
        interior, exterior = facet_measures(self.mesh, _FACET_DEGREE)
        form = 2 * ufl.avg(value) * ufl.avg(outward) * interior + value * outward * exterior
        return internals.assemble(form, mat_type="aij").petscmat.copy()


def _least_squares_gradients(graph: Graph) -> list[PETSc.Mat]:
    cells = graph.halo.global_numbers[: graph.size]
    rows, others, factors = gradient_factors(graph, cells)
    pattern, matrices = (np.tile(cells[rows], 2), np.concatenate([others, cells[rows]])), []
    for component in factors.T:
        matrices.append(coo_matrix(graph.comm, [(graph.size, graph.global_size)] * 2, *pattern, is_local=True))
        matrices[-1].setValuesCOO(np.concatenate([component, -component]))
    return matrices
