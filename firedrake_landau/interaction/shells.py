"""A kernel of the distance on a solid of revolution: its mean between two spheres, or two rings about the axis.

For radii r and s, and heights that differ by z, the distances are t² = (r − s)² + z² + 4 r s sin²θ. The mean is

    ∫ W(t) sin 2θ dθ  for spheres,        (2/π) ∫ W(t) dθ  for rings,        0 < θ < π/2.

W is a polynomial in t on each of some panels, which halve towards zero and end at its jumps. Each gets a Gauss rule.
A jump would leave a square root in the mean between rings, which cells sum erratically, so there it is smoothed.
"""

import numpy as np
from numpy.polynomial import chebyshev, legendre, polynomial
from scipy import special

from ..errors import InputError
from ..geometry import Graph
from ..support import Array, Comm, largest, total
from ..support.native import source_beside
from .evaluator import Evaluator
from .kernels import Kernel
from .radial import Radial, is_radial

_TERMS, _POINTS, _CHECKS = 12, 8, 256  # on each panel: of the polynomial, of the Gauss rule, and to check the first
_OCTAVES, _BISECTIONS, _JUMP_SEARCH = 44, 12, 4096
_TOLERANCE = 1e-11  # of a panel's polynomial, as a share of ∫ |W| t dt
# A jump is smoothed over the first number of cells, if it lies at the second multiple of that or further. Its sides are
# read at the third fraction of its radius.
_SMOOTHING, _LEAST_RADIUS, _ACROSS = 0.8, 2, 1e-6
_BEYOND = 8  # The boxes of a fast sum reach beyond the mesh, but not so many times its size.


class ShellEvaluator(Evaluator):
    def __init__(self, kernel: Kernel, graph: Graph) -> None:
        self._plain = Evaluator(kernel, graph.dimension, np.zeros((0, graph.dimension)))
        self._longest = _BEYOND * (largest(graph.comm, graph.centroids[:, 0]) + graph.extent)
        self._is_spherical = graph.symmetry == "spherical"
        mean_volume = total(graph.comm, graph.cells.volumes_and_centroids()[0].sum() / graph.global_size)
        self._width = _SMOOTHING * mean_volume ** (1 / graph.dimension)
        if not is_radial(self._plain, graph.extent):
            raise InputError(f"With symmetry={graph.symmetry!r} a kernel must be a function of the distance alone.")
        super().__init__(kernel, graph.dimension, graph.periods)
        self.is_translation_invariant = self.has_jumps = False
        self.compile(graph.comm)

    def refresh(self) -> None:
        super().refresh()
        self._plain.refresh()
        jumps = Radial(self._plain, 1).integrals(np.linspace(0, self._longest, _JUMP_SEARCH))[1]
        self._smoothed = jumps[(jumps > _LEAST_RADIUS * self._width) & (not self._is_spherical)]
        edges = np.unique([0, *(self._longest * 0.5 ** np.arange(_OCTAVES)), *jumps])
        nodes, checks = chebyshev.chebpts1(_TERMS), chebyshev.chebpts1(_CHECKS) * 0.999
        for remaining in reversed(range(_BISECTIONS)):
            middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
            at_nodes, at_checks = (self._at(middles + halves * places[:, None]) for places in (nodes, checks))
            coefficients = np.linalg.solve(polynomial.polyvander(nodes, _TERMS - 1), at_nodes)
            errors = np.abs(polynomial.polyval(checks, coefficients).T - at_checks).max(axis=0) * middles * halves
            masses = np.abs(at_checks).max(axis=0) * middles * halves
            if not (remaining and (is_rough := errors > _TOLERANCE * np.nansum(masses)).any()):
                break
            edges = np.sort(np.concatenate([edges, middles[is_rough]]))
        count = len(np.trim_zeros(~(masses <= _TOLERANCE**2 * np.nansum(masses)), "b"))
        self._panels = np.concatenate([[count], edges[: count + 1], coefficients.T[:count].ravel()])

    def _at(self, distances: Array) -> Array:
        """A smoothed step is N(x) + x N′(x)/2 for the normal distribution N, which keeps the first three moments."""
        axis = np.eye(self.dimension)[0]
        values = self._plain.profile(distances[..., None] * axis)
        for radius in self._smoothed:
            inside, outside = self._plain.profile(radius * np.outer([1 - _ACROSS, 1 + _ACROSS], axis))
            x = (distances - radius) / self._width
            values += (outside - inside) * (special.ndtr(x) + x * np.exp(-(x**2) / 2) / np.sqrt(8 * np.pi) - (x > 0))
        return values

    def parameters(self) -> Array:
        return np.concatenate([super().parameters(), self._panels])

    def profile(self, z: Array, x: Array | None = None, y: Array | None = None) -> Array:
        assert x is not None and y is not None and self._library is not None
        columns = np.broadcast_arrays(x[..., 0], y[..., 0], z[..., 1:].sum(axis=-1))
        means = self._library.entrywise("shell_means", 1, *(each.ravel() for each in columns), self._panels)
        return means[0].reshape(z.shape[:-1])

    def compile(self, comm: Comm) -> None:
        nodes, weights = legendre.leggauss(_POINTS)
        defines = f"#define TERMS {_TERMS}\n#define POINTS {_POINTS}\n#define IS_SPHERICAL {int(self._is_spherical)}\n"
        for name, values in (("NODES", (1 + nodes) / 2), ("WEIGHTS", weights / 2)):
            defines += f"#define {name} {{{', '.join(map(repr, values.tolist()))}}}\n"
        panels = f"parameters + {len(super().parameters())}"
        body = f"return shell_mean({panels}, x[0], y[0], DIM > 1 ? z[DIM - 1] : 0);"
        self._compile(comm, body, defines + source_beside(__file__))
