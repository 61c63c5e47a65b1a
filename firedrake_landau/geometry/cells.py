"""The vertices, volumes and centroids of a mesh's cells, and the map from the reference cell."""

from dataclasses import dataclass

import firedrake
import numpy as np

from ..errors import MeshError
from ..support import internals, require
from ..support.arrays import EPSILON, Array, chunks, norms
from .shapes import Shape, mean_of, shape_of

# The inverse of a cell's map converges linearly, and is iterated to round-off.
_MAX_ITERATIONS, _CONVERGED_STEP = 40, 1e-13
_REFERENCE_RANGE = -2, 3  # Further outside the cell a multilinear map may fold, and the iteration diverge.


def measures(frames: Array) -> Array:
    """√det(F Fᵀ), the measure of the parallelotope spanned by the last two axes (vector, component)."""
    count, dimension = frames.shape[-2:]
    if count == 0:
        return np.ones(frames.shape[:-2])
    if count == 1:
        return norms(frames[..., 0, :])
    if count == dimension:
        return np.abs(determinants(frames))
    return norms(np.cross(frames[..., 0, :], frames[..., 1, :]))


def determinants(frames: Array) -> Array:
    """By cofactors, which for such small matrices is far quicker than LAPACK."""
    if frames.shape[-1] == 1:
        return frames[..., 0, 0]
    if frames.shape[-1] == 2:
        return frames[..., 0, 0] * frames[..., 1, 1] - frames[..., 0, 1] * frames[..., 1, 0]
    (a, b, c), (d, e, f), (g, h, i) = np.moveaxis(frames, (-2, -1), (0, 1))
    return (b * f - c * e) * g + (c * d - a * f) * h + (a * e - b * d) * i


@dataclass(frozen=True)
class Cells:
    """Straight-sided cells; ``vertices`` is indexed by cell, vertex and component."""

    shape: Shape
    vertices: Array

    def __getitem__(self, which: Array | slice) -> "Cells":
        return Cells(self.shape, self.vertices[which])

    def __len__(self) -> int:
        return len(self.vertices)

    @property
    def is_flat(self) -> bool:
        return self.shape.dimension == self.vertices.shape[-1]

    def _relative(self) -> Array:
        return self.vertices - self.vertices[:, :1]

    def positions(self, points: Array) -> Array:
        """Where the same reference points lie in each cell."""
        return self.vertices[:, :1] + self.shape.basis(points) @ self._relative()

    def frames(self, points: Array) -> Array:
        """Tangent vectors, indexed by cell, point, reference axis and component."""
        gradients = self.shape.gradients(points).transpose(0, 2, 1)
        flat = gradients.reshape(-1, gradients.shape[-1]) @ self._relative()
        return flat.reshape(len(self), len(points), self.shape.dimension, self.vertices.shape[-1])

    def volumes_and_centroids(self) -> tuple[Array, Array]:
        """|K| and ∫_K x dx / |K|, by a Gauss rule that is exact for flat multilinear cells."""
        if self.shape.is_simplex:
            return self.shape.volume * measures(self._relative()[:, 1:]), mean_of(self.vertices)
        points, weights = self.shape.quadrature(3)
        volumes, centroids = np.empty(len(self)), mean_of(self.vertices)
        for chunk in chunks(len(self), 9 * len(points)):
            masses = measures(self[chunk].frames(points)) * weights
            volumes[chunk] = masses.sum(axis=1)
            arms = self.shape.basis(points) @ (self.vertices[chunk] - centroids[chunk, None])
            with np.errstate(invalid="ignore"):
                centroids[chunk] += (masses[:, :, None] * arms).sum(axis=1) / volumes[chunk, None]
        return volumes, centroids

    def reference_points(self, targets: Array) -> Array:
        """The reference coordinates ξ of one point x in or near each cell, by the chord method: ξ += J⁺ (x − F(ξ))."""
        points = np.tile(self.shape.vertices.mean(axis=0), (len(self), 1))
        relative = self._relative()
        if not len(self):
            return points
        # The Jacobian is frozen at the centre, since it may be singular outside the cell.
        inverse = np.linalg.pinv(self.frames(points[:1])[:, 0])
        for _ in range(1 if self.shape.is_simplex else _MAX_ITERATIONS):
            reached = np.einsum("cv,cvx->cx", self.shape.basis(points), relative)
            step = np.einsum("cx,cxr->cr", targets - self.vertices[:, 0] - reached, inverse)
            points += step
            if not self.shape.is_simplex:
                points = np.clip(points, *_REFERENCE_RANGE)
            if np.abs(step).max() < _CONVERGED_STEP:
                break
        return points


def cells_of(mesh: internals.Mesh) -> Cells:
    """The mesh's cells in the order of DG0 values, halo included."""
    shape = shape_of(mesh.ufl_cell())
    if mesh.variable_layers:
        raise MeshError("Extruded meshes must have the same number of layers in every column.")
    coordinates = mesh.coordinates
    space = coordinates.function_space()
    if space.cell_node_map().arity != len(shape.vertices):
        raise MeshError(
            "The mesh has curved (higher-order) coordinates, which are not supported. Straighten it: "
            "Mesh(Function(VectorFunctionSpace(mesh, 'CG', 1)).interpolate(mesh.coordinates))."
        )
    values = coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    require(mesh.comm, np.isfinite(values).all(), "The mesh's coordinates are not all finite.", MeshError)
    vertices = values[internals.cell_nodes(space)]
    # Discontinuous coordinates may have their nodes inside the cell.
    weights = internals.tabulate(firedrake.FunctionSpace(mesh, space.ufl_element().sub_elements[0]), shape.vertices)
    if not np.allclose(weights, np.eye(len(weights)), rtol=0, atol=100 * EPSILON):
        vertices = weights @ vertices
    return Cells(shape, vertices)


def volumes_of(mesh: internals.Mesh, owned: Cells) -> Array:
    if owned.is_flat or owned.shape.is_simplex:
        return owned.volumes_and_centroids()[0]
    # A warped cell's area depends on the quadrature, and users measure mass with Firedrake's.
    test = firedrake.TestFunction(firedrake.FunctionSpace(mesh, "DG", 0))
    return internals.assemble(test * firedrake.dx).dat.data_ro.copy()
