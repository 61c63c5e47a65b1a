"""The dynamics linearised at a point, dρ/dt = -A ρ, by solves with A + shift."""

import numpy as np

from ..discrete.equations import Equations, Unknowns
from ..discrete.point import Point
from ..errors import ConvergenceError
from ..solvers.jacobian import Jacobian
from ..solvers.linearisation import Linearisation
from ..solvers.preconditioner import Preconditioner
from ..support.arrays import Array
from ..support.parallel import gather_all, largest

_TOLERANCE = 1e-11


class Resolvent:
    """(A + shift)⁻¹, for flattened densities that are multiplied by ``scales``.

    Fields and surface values follow the densities at once. Changes of conserved sums, and of cells whose scale is
    zero, are left out.
    """

    def __init__(self, unknowns: Unknowns, point: Point, scales: Array, shift: float, jacobian: Jacobian) -> None:
        graph, self._layout, self._jacobian = unknowns.system.graph, unknowns.layout, jacobian
        vector = unknowns.vector(point)
        with np.errstate(all="ignore"):
            residual = Equations(unknowns, point, 1 / shift).residual(vector)
        preconditioner = Preconditioner(graph, jacobian, unknowns.options, is_reused=True)
        self._linear, self.shift = Linearisation(vector, residual, jacobian, preconditioner), shift
        self._linear.prepare()
        places = np.arange(self._layout.size)
        self._places = np.concatenate([places[self._layout.blocks[block]] for block in unknowns.densities.values()])
        self._volumes, self._scales = np.tile(graph.volumes, len(scales)), scales.ravel()
        self._unscaled = np.divide(1, self._scales, out=np.zeros(scales.size), where=self._scales > 0)

    def _embedded(self, values: Array) -> Array:
        vector = np.zeros(self._layout.size)
        vector[self._places] = values
        return vector

    def _load(self, scaled: Array) -> Array:
        return self._linear.constraints.load(self._embedded(self._volumes * self._unscaled * scaled))

    def __call__(self, scaled: Array) -> Array:
        solution, error = self._linear.solve(self._load(scaled), _TOLERANCE)
        if not error < 1e4 * _TOLERANCE:
            raise ConvergenceError(
                "The linearised equations for the rates could not be solved. Try solver_parameters='direct'."
            )
        return self._scales * solution[self._places]

    def matrix(self) -> Array:
        """All of it, on every rank. Only for small problems."""
        layout, linear, comm = self._layout, self._linear, self._layout.comm
        wanted = gather_all(comm, layout.own_indices[self._places])
        products = [linear.product(1.0 * (layout.own_indices == index)) for index in range(layout.global_size)]
        loads = [linear.weights * self._load(1.0 * (layout.own_indices[self._places] == index)) for index in wanted]
        left, right = (gather_all(comm, np.transpose(columns)) for columns in (products, loads))
        return gather_all(comm, self._scales)[:, None] * np.linalg.solve(left, right)[wanted]

    def fastest_rate(self, start: Array) -> float:
        """By a few steps of the power method, with the fields held fixed."""
        rate, values = self.shift, start
        for _ in range(6):
            values = values / (largest(self._layout.comm, np.abs(values)) or 1.0)
            values = self._jacobian(self._embedded(values))[self._places] / self._volumes
            rate = max(rate, largest(self._layout.comm, np.abs(values)))
        return rate
