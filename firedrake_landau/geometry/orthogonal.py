"""Interfaces from the mesh's facets, where its cells are intervals, rectangles or boxes."""

import itertools

import numpy as np

from ..support import everywhere
from ..support.arrays import EPSILON, Array, dots, norms, padded
from .patch import Patch
from .records import BOUNDARY_FACE, INTERFACE

# Of a cell's side. Mesh generators leave noise of about 1e-12 of the domain in coordinates that should be equal.
_SLACK = 1e-9


def sides_of(patch: Patch) -> Array:
    """Each box's edge vectors, indexed by cell, axis and component."""
    return patch.cells.frames(np.full((1, patch.cells.shape.dimension), 0.5))[:, 0]


def is_orthogonal(patch: Patch) -> bool:
    shape, vertices = patch.cells.shape, patch.cells.vertices
    if not shape.is_box or shape.dimension == 1:
        return shape.is_box
    sides = sides_of(patch)
    lengths = norms(sides)
    shortest = lengths.min(axis=1)
    slack = _SLACK + 8 * EPSILON * np.abs(vertices[:, 0]).max(axis=1) / shortest
    warp = norms(vertices - vertices[:, :1] - shape.vertices @ sides).max(axis=1) / shortest
    square = warp <= slack
    for a, b in itertools.combinations(range(shape.dimension), 2):
        square &= np.abs(dots(sides[:, a], sides[:, b])) <= slack * lengths[:, a] * lengths[:, b]
    return everywhere(patch.numbering.comm, square.all())


def facet_interfaces(patch: Patch) -> tuple[Array, Array, Array, Array]:
    """The interfaces with an owned tail, the distances from them to tail and head, and the boundary faces."""
    sides = sides_of(patch)
    lengths = norms(sides)
    areas = np.repeat(patch.volumes[:, None] / lengths, 2, axis=1)
    arms = np.stack([-sides / 2, sides / 2], axis=2).reshape(*areas.shape, sides.shape[-1])
    numbers = patch.numbering.first + np.arange(len(sides))

    cells, facets = np.nonzero(patch.neighbours > numbers[:, None])
    interfaces = np.zeros(len(cells), INTERFACE)
    interfaces["tail"], interfaces["head"] = numbers[cells], patch.neighbours[cells, facets]
    interfaces["offset"] = padded(patch.across[cells, facets] - patch.centroids[cells])
    interfaces["area"] = areas[cells, facets]
    near, far = lengths[cells, facets // 2] / 2, patch.reach[cells, facets]

    cells, facets = np.nonzero(patch.neighbours < 0)
    boundary = np.zeros(len(cells), BOUNDARY_FACE)
    boundary["cell"], boundary["host"], boundary["facet"] = numbers[cells], cells, facets
    boundary["area"] = areas[cells, facets]
    boundary["arm"] = padded(arms[cells, facets])
    boundary["centre"] = padded(patch.centroids[cells]) + boundary["arm"]
    boundary["normal"] = boundary["arm"] / norms(boundary["arm"])[:, None]
    return interfaces, near, far, boundary
