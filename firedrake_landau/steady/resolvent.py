"""The dynamics linearised at a state, dρ/dt = -A ρ, by solves with A + shift."""

import numpy as np

from ..discrete import Equations, State, Subsystem
from ..errors import ConvergenceError
from ..solvers import Jacobian
from ..solvers.linearisation import Linearisation
from ..solvers.preconditioner import Preconditioner
from ..support import Array
from ..support.parallel import anywhere, gather_all, largest

_TOLERANCE, _ACCEPTED = 1e-11, 1e-7  # of the solves: what is asked, and what round-off may leave on a stiff problem
_POWER_STEPS = 6  # Only the order of magnitude is needed.


class Resolvent:
    """(A + shift)⁻¹, for vectors of densities that are multiplied by ``scales``.

    Algebraic unknowns follow the densities at once. Changes of conserved sums, and of cells whose scale is
    zero, are left out.
    """

    def __init__(
        self, subsystem: Subsystem, state: State, scales: Array, units: Array, shift: float, jacobian: Jacobian
    ) -> None:
        graph, self._layout, self._jacobian = subsystem.system.graph, subsystem.layout, jacobian
        vector = subsystem.unknowns.join(state.values)
        preconditioner = Preconditioner(graph, jacobian, subsystem.options, is_reused=True)
        with np.errstate(all="ignore"):
            residual = Equations(subsystem, state, 1 / shift).residual(vector)
            for density, unit in zip(subsystem.system.densities, units):
                if not anywhere(graph.comm, state[density].any()):  # Its equations have no size of their own.
                    residual.magnitudes[subsystem.unknowns.blocks[density]] += shift * unit * density.graph.volumes
            self._linear, self.shift = Linearisation(vector, residual, jacobian, preconditioner), shift
        self._linear.prepare()
        self._places, self._embedded = subsystem.densities_in(np.arange(self._layout.size)), subsystem.embedded
        self._volumes, self._scales = subsystem.system.densities.storage, scales
        self._measures = subsystem.system.densities.volumes
        self._unscaled = np.divide(1, self._scales, out=np.zeros(scales.size), where=self._scales > 0)

    def _load(self, scaled: Array) -> Array:
        return self._linear.constraints.load(self._embedded(self._volumes * self._unscaled * scaled))

    def __call__(self, scaled: Array) -> Array:
        solution, error = self._linear.solve(self._load(scaled), _TOLERANCE)
        if not error < _ACCEPTED:
            raise ConvergenceError(
                "The linearised equations for the rates could not be solved. Try solver_parameters='direct'."
            )
        return self._scales * solution[self._places]

    def matrix(self) -> Array:
        """All of it, on every rank. Only for small problems."""
        layout, linear, comm = self._layout, self._linear, self._layout.comm
        wanted = gather_all(comm, layout.owned_indices[self._places])
        products = [linear.product(1.0 * (layout.owned_indices == index)) for index in range(layout.global_size)]
        loads = [linear.weights * self._load(1.0 * (layout.owned_indices[self._places] == index)) for index in wanted]
        left, right = (gather_all(comm, np.transpose(columns)) for columns in (products, loads))
        return gather_all(comm, self._scales)[:, None] * np.linalg.solve(left, right)[wanted]

    def fastest_rate(self, start: Array) -> float:
        """By a few steps of the power method, with the algebraic unknowns held fixed."""
        rate, values = self.shift, start
        for _ in range(_POWER_STEPS):
            values = values / (largest(self._layout.comm, np.abs(values)) or 1.0)
            values = self._jacobian(self._embedded(values))[self._places] / self._measures
            rate = max(rate, largest(self._layout.comm, np.abs(values)))
        return rate
