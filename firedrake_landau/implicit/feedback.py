"""How a step's densities respond to the potentials that they themselves create."""

from collections.abc import Sequence

import numpy as np

from ..discrete.coupling import FieldTerm, Term
from ..discrete.system import System
from ..support.arrays import Array
from ..support.garbage import collect_garbage
from ..support.parallel import largest
from .screening import Screening, is_affordable
from .species import Solved

# Terms, each with the weight that the unknown densities have in it.
Weighted = Sequence[tuple[float, Term]]
_PATIENCE = 12  # Krylov iterations, after which a new preconditioner pays


def norm_weights(system: System, densities: Array) -> Array:
    """Factors that turn the Euclidean norm into an L2 norm relative to these densities."""
    graph = system.graph
    sizes = [largest(graph.comm, np.abs(row), 0.0) for row in densities]
    sizes = [size and size * np.sqrt(graph.integrate((row / size) ** 2)) for size, row in zip(sizes, densities)]
    fallback = max(sizes) or np.sqrt(graph.volume)
    return np.sqrt(graph.volumes) / np.array([[size or fallback] for size in sizes])


class Feedback:
    """The derivative of solved steps with respect to the densities that set their potentials."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._screening: Screening | None = None
        self._steps: Sequence[Solved] = ()
        self._products, self._is_fresh = 0, False

    def linearise(self, steps: Sequence[Solved], terms: Weighted, seen: Array | None = None) -> None:
        """``seen`` are the densities that the coefficients saw, if their dependence on them counts too."""
        is_new = steps is not self._steps
        self._steps, self._terms = steps, terms
        self._seen = seen if self._system.depends_on_density else None
        fields = [(weight, term) for weight, term in terms if isinstance(term, FieldTerm)]
        graph = self._system.graph
        self._is_fresh &= not is_new
        if (
            fields
            and not self._is_fresh
            and self._products > _PATIENCE
            and is_affordable(graph, len(steps) + len(fields))
        ):
            self._screening = None
            collect_garbage(graph.comm)
            self._screening = Screening(graph, steps, fields)
            self._is_fresh = True
        self._products = 0

    def __call__(self, direction: Array) -> Array:
        self._products += 1
        potentials = np.zeros((len(direction), self._system.potential_size))
        for weight, term in self._terms:
            potentials += weight * term.linear_part(direction)
        pushes = np.zeros_like(direction) if self._seen is None else self._through_coefficients(self._seen, direction)
        return np.stack([solved.respond(*change) for solved, change in zip(self._steps, zip(potentials, pushes))])

    def precondition(self, residual: Array) -> Array:
        return residual if self._screening is None else self._screening(residual)

    def _through_coefficients(self, seen: Array, direction: Array) -> Array:
        """A difference between two densities that are both above ``seen``, and so never negative."""
        comm = self._system.graph.comm
        scale = 1e-7 * (largest(comm, seen) or 1.0) / (largest(comm, np.abs(direction)) or 1.0)
        changes = []
        for sign in (1, -1):
            densities = np.maximum(seen, 0) + scale * np.maximum(sign * direction, 0)
            with self._system.assuming(None, densities):
                data = self._system.data()
            changes.append(np.stack([solved.change_with(data=own) for solved, own in zip(self._steps, data)]))
        return (changes[0] - changes[1]) / scale
