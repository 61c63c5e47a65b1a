"""The translations that identify the sides of a periodic mesh."""

import firedrake
import numpy as np

from ..errors import MeshError
from ..support import Array, internals, norms
from ..support.parallel import Comm, anywhere, bounding_box, gather_all, largest
from .cells import Cells
from .shapes import mean_of

_NOISE = 1e-8  # Of the domain's shortest side: above the rounding in mesh files, and below any cell.
_NOISE_MARGIN = 10  # Sums of a few noisy shifts stay within so many times the noise.
_GRID_BITS = 51  # Two fewer than a double has, so that the sum of a position and a period is exact.


def facet_shifts(cells: Cells, neighbours: Array, mirrors: Array) -> Array:
    """What to add to a neighbour's coordinates to bring it alongside, for each cell and facet."""
    centres = np.stack([mean_of(cells.vertices[:, facet]) for facet in cells.shape.facets], axis=1)
    shifts = centres[: len(neighbours)] - centres[neighbours, mirrors]
    shifts[neighbours < 0] = 0
    return shifts


def _lattice(comm: Comm, shifts: Array, noise: float) -> Array:
    """The shortest independent shifts, which generate the others on a torus or a cylinder."""
    shifts = shifts[norms(shifts) > noise]
    _, distinct = np.unique(np.rint(shifts / noise), axis=0, return_index=True)
    shifts = gather_all(comm, shifts[distinct])
    shifts[np.abs(shifts) < noise] = 0
    leading = shifts[np.arange(len(shifts)), np.argmax(shifts != 0, axis=1)]
    shifts *= np.sign(leading)[:, None]
    basis = shifts[:0]
    for shift in shifts[np.lexsort([*shifts.T, np.rint(norms(shifts) / noise)])]:
        wider = np.vstack([basis, shift])
        if np.linalg.matrix_rank(wider, tol=_NOISE_MARGIN * noise) > len(basis):
            basis = wider
    return basis


def unwrap(mesh: internals.Mesh, cells: Cells, neighbours: Array, mirrors: Array) -> tuple[Cells, Array, float]:
    """Return the cells, the periods (one a row), and the grid to which positions must be rounded.

    With discontinuous coordinates, the copies of a vertex are made to differ by exact periods, on a
    binary grid where sums are exact. The two sides of a seam then break geometric ties alike.
    """
    comm, dimension = mesh.comm, cells.vertices.shape[-1]
    continuous = firedrake.FunctionSpace(mesh, "CG", 1)
    nodes = internals.cell_nodes(continuous)
    home = firedrake.Function(firedrake.VectorFunctionSpace(mesh, "CG", 1, dim=dimension))
    home.dat.data_with_halos.reshape(-1, dimension)[nodes] = cells.vertices
    home.dat.data[...] += 0  # Marks the halo as stale, so that each vertex takes its owner's copy.
    homes = home.dat.data_ro_with_halos.reshape(-1, dimension)[nodes]
    if not anywhere(comm, (homes != cells.vertices).any()):
        return cells, np.zeros((0, dimension)), 0.0

    low, high = bounding_box(comm, cells.vertices.reshape(-1, dimension))
    noise = _NOISE * (high - low).min(where=high > low, initial=np.inf)
    periods = _lattice(comm, facet_shifts(cells, neighbours, mirrors).reshape(-1, dimension), noise)
    images = np.rint((cells.vertices - homes) @ np.linalg.pinv(periods))
    if not largest(comm, np.abs(homes + images @ periods - cells.vertices), 0.0) <= _NOISE_MARGIN * noise:
        raise MeshError(
            "The mesh's coordinates jump between cells by something other than a translation. "
            "Rotational periodicity and torn meshes are not supported."
        )
    grid = 2.0 ** (np.ceil(np.log2(np.abs([low, high]).max())) - _GRID_BITS)
    periods = rounded(periods, 4 * grid)
    return Cells(cells.shape, rounded(homes, 4 * grid) + images @ periods), periods, grid


def rounded(values: Array, grid: float) -> Array:
    return np.rint(values / grid) * grid if grid else values
