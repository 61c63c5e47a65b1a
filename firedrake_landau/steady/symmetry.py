"""Which rigid motions leave the domain and the model as they are, and which modes are only such motions.

Data g is unchanged by a motion ξ if ∫ g ξ·∇p = 0 for all p. That is tested with plane waves p, alike for the
domain itself, each boundary that has a condition, and each coefficient. In doubt there is no symmetry.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from ..discrete import Formula, Place, State, System
from ..discrete.variables import Gradient
from ..errors import InputError
from ..geometry import Graph
from ..interaction.cloud import Cloud
from ..interaction.evaluator import Evaluator
from ..support import TINY, Array, value_of
from ..support.parallel import gather_all, largest, total

_WAVES, _WAVE_NUMBER = 24, 5  # So many waves of about this number across the mesh see any large feature.
# What quadrature leaves of a true symmetry is this multiple of (cell width / extent)², within these bounds.
_QUADRATURE, _LEAST_ALLOWANCE, _MOST_ALLOWANCE = 10, 1e-3, 0.1
# The waves see at least the first share of a shape. Of data that they see less than the second, they cannot judge.
_SEEN_OF_SHAPES, _TOO_FINE = 0.1, 1e-3
_ROUND_OFF = 1e-10  # Relative differences below this are no variation.
_JITTER, _MOVE = 1e-3, 1e-6  # of sample points off the centroids, and along a motion, relative to the extent
# A motion changes the state notably beyond these, relative to the others and to the state. A mode is a motion if it
# has the last share of its norm along them.
_NOTABLE, _LEAST_CHANGE, _ALIGNED = 1e-2, 1e-8, 0.8


class _Motions:
    """The translations and rotations ξ(x) = shifts[m] + turns[m] (x - centre), of about unit speed."""

    def __init__(self, graph: Graph, periods: Array, may_turn: bool) -> None:
        self._graph, axes = graph, np.eye(graph.centroids.shape[1])
        self.centre = np.array([graph.integrate(column) / graph.volume for column in graph.centroids.T])
        turns = [(np.outer(a, b) - np.outer(b, a)) * 2 / graph.extent for a, b in itertools.combinations(axes, 2)]
        turns = [turn for turn in turns if may_turn and not (periods @ turn).any()]
        self.turns = np.array([0 * axes] * len(axes) + turns)
        self.shifts = np.array([*axes] + [0 * axes[0]] * len(turns))
        waves = np.random.default_rng(0).normal(0, _WAVE_NUMBER / graph.extent, (_WAVES, len(axes)))
        if len(periods):
            # Along a period a wave must fit.
            phases = waves @ periods.T
            waves += (2 * np.pi * np.rint(phases / (2 * np.pi)) - phases) @ np.linalg.pinv(periods).T
        self._waves = waves
        width = (graph.integrate(graph.volumes ** (2 / graph.dimension)) / graph.volume) ** 0.5
        self._allowance = np.clip(_QUADRATURE * (width / graph.extent) ** 2, _LEAST_ALLOWANCE, _MOST_ALLOWANCE)

    def at(self, points: Array) -> Array:
        """Indexed by motion, point and component."""
        return self.shifts[:, None] + (points - self.centre) @ self.turns.transpose(0, 2, 1)

    def defects(self, points: Array, weights: Array, values: Array, is_shape: bool = True) -> Array:
        """A column for each motion, of norm above one if the data changes. Vectors turn with the motion."""
        comm, velocities, rows, sizes = self._graph.comm, self.at(points), [], []
        for wave in self._waves:
            weighted = (weights * np.exp(1j * (points - self.centre) @ wave))[:, None] * values
            moments = 1j * (velocities @ wave) @ weighted
            rows.append(moments + self.turns @ weighted.sum(axis=0) if values.shape[1] > 1 else moments)
            sizes.append(weighted.sum(axis=0) * np.linalg.norm(wave))
        found, size = total(comm, np.array(rows)), np.linalg.norm(total(comm, np.array(sizes)))
        found = found.transpose(0, 2, 1).reshape(-1, len(self.shifts))
        magnitude = total(comm, float(weights @ np.abs(values).sum(axis=1))) * np.linalg.norm(self._waves)
        if is_shape:
            size = max(size, _SEEN_OF_SHAPES * magnitude)
        elif size < _TOO_FINE * magnitude:
            return 2 * np.eye(len(self.shifts))  # The data is too fine for the waves to judge.
        return np.vstack([found.real, found.imag]) / (self._allowance * size + TINY)

    def variation(self, points: Array, weights: Array, values: Array) -> Array:
        """The ``defects`` of a coefficient, which are measured against its variation, however weak that is."""
        comm, size = self._graph.comm, largest(self._graph.comm, np.abs(values), 0.0)
        mean = total(comm, weights @ values) / total(comm, float(weights.sum()))
        turned = (self.turns @ mean).T if len(mean) > 1 else np.zeros((0, len(self.shifts)))
        rows = [turned * self._graph.extent / (self._allowance * size + TINY)]
        if largest(comm, np.abs(values - mean), 0.0) > _ROUND_OFF * size:
            rows.append(self.defects(points, weights, values - mean, is_shape=False))
        return np.vstack(rows)

    def kernel_defects(self, kernel: Evaluator, points: Array) -> Array:
        # Off the centroids, no pair sits exactly on a jump of the kernel.
        points = points + np.random.default_rng(0).normal(0, _JITTER * self._graph.extent, points.shape)
        first, second = np.triu_indices(len(points), 1)
        velocities = _MOVE * self._graph.extent * self.at(points)
        values = [[kernel.pairs(x[first], x[second]) for x in (points + v, points - v)] for v in velocities]
        changes = np.array([more - less for more, less in values]).T
        return changes / (_MOVE * self._allowance * np.linalg.norm(values[0][0]) + TINY)


def _as_ring(system: System) -> Array:
    """Walls do not break the symmetry of equilibria on an interval, if every kernel has its length as a period."""
    graph, convolutions = system.graph, system.symbols.convolutions.values()
    kernels = [convolution.operator().kernel for convolution in convolutions]
    is_line = graph.centroids.shape[1] == 1 and not len(graph.periods)
    if not (is_line and kernels and system.is_gradient_flow) or system.algebraic:
        return graph.periods
    x, y = np.random.default_rng(0).uniform(0, graph.extent, (2, 32, 1))
    pairs = ((kernel.pairs(x, y), kernel.pairs(x + graph.extent, y)) for kernel in kernels)
    is_ring = all(np.abs(near - far).max() <= _ROUND_OFF * np.abs(near).max() for near, far in pairs)
    return np.array([[graph.extent]]) if is_ring and graph.parts.count == 1 else graph.periods


def _typical_values(formula: Formula, state: State) -> dict[int, float]:
    """One number for each variable, and zero for gradients, so that only the dependence on position is left."""
    graph, given = formula.places.graph, formula.given(state, Place.CELLS)
    means = {position: graph.integrate(value_of(values)) / graph.volume for position, values in given.items()}
    return means | dict.fromkeys(_gradients_in(formula), 0.0)


def _gradients_in(formula: Formula) -> dict[int, Gradient]:
    variables = {position: formula.variables[node] for position, node in formula.program.given.items()}
    return {position: variable for position, variable in variables.items() if isinstance(variable, Gradient)}


def _is_isotropic(formula: Formula, state: State) -> bool:
    """Whether turning all its gradients turns a vector with them, and leaves a scalar as it is."""
    if not (components := _gradients_in(formula)):
        return True
    if formula.is_on_boundary:
        return False
    graph, random = formula.places.graph, np.random.default_rng(0)
    turn = np.linalg.qr(random.normal(size=(graph.centroids.shape[1],) * 2))[0]
    gradients = {gradient.base: random.normal(size=len(turn)) for gradient in components.values()}
    data, typical = formula.data(Place.CELLS), _typical_values(formula, state)

    def values(matrix: Array) -> Array:
        given = {position: (matrix @ gradients[part.base])[part.axis] for position, part in components.items()}
        return np.array(formula.run(data, typical | given, graph.size))

    flat, plain, turned = values(0 * turn), values(np.eye(len(turn))), values(turn)
    expected = turn @ (plain - flat) if len(plain) > 1 else plain - flat
    return largest(graph.comm, np.abs(turned - flat - expected)) <= 10 * _ROUND_OFF * largest(graph.comm, np.abs(plain))


def _defects(system: System, state: State, motions: _Motions, formulas: list[Formula]) -> Iterator[Array]:
    graph, boundary = system.graph, system.graph.boundary
    yield motions.defects(graph.centroids, graph.volumes, np.ones((graph.size, 1)))
    for ids in (ids for term in system.terms for ids in term.ids):
        yield motions.defects(boundary.centres, boundary.areas, 1.0 * graph.boundary_faces(ids)[:, None])
    for formula in formulas:
        place, weights = (Place.CENTRES, boundary.areas) if formula.is_on_boundary else (Place.CELLS, graph.volumes)
        for variable in (getattr(variable, "base", variable) for variable in formula.variables.values()):
            if not variable.depends_on_unknowns:
                values = value_of(variable.at(state, Place.CELLS))
                yield motions.variation(graph.centroids, graph.volumes, values[:, None])
        columns = formula.run(formula.data(place), _typical_values(formula, state), len(weights))
        yield motions.variation(formula.places.sites(place).points, weights, np.nan_to_num(np.array(columns).T))
    sample = gather_all(graph.comm, graph.centroids[Cloud(graph.comm, graph.centroids, graph.volumes).sample(80, 60)])
    for convolution in system.symbols.convolutions.values():
        yield motions.kernel_defects(convolution.operator().kernel, sample)


def symmetry_modes(system: System, state: State, modes: Array, speeds: Array) -> Array:
    """A mask of the modes. Those of infinite ``speeds`` are no candidates, and the slowest of the others come first."""
    graph, densities, is_symmetry = system.graph, [state[d] for d in system.densities], np.zeros(len(modes), bool)
    if graph.edges.slanted is not None or not system.has_one_mesh:
        return is_symmetry  # Tensors, interfaces, submeshes and solids of revolution are not examined.
    formulas = system.symbols.pointwise_formulas()
    may_turn = all(_is_isotropic(formula, state) for formula in formulas)
    motions = _Motions(graph, _as_ring(system), may_turn)
    try:
        _, sizes, axes = linalg.svd(np.vstack(list(_defects(system, state, motions, formulas))), full_matrices=False)
    except InputError:
        return is_symmetry  # A field has a condition inside the domain.
    if not (sizes < 1).any():
        return is_symmetry

    weights = np.sqrt(graph.volumes / graph.volume) / [[largest(graph.comm, row) or 1.0] for row in densities]
    gradients = np.array([[gradient(row) for gradient in system.symbols.places.gradient] for row in densities])
    shifted = np.einsum("km,mci,sic->ksc", axes[sizes < 1], motions.at(graph.centroids), gradients) * graph.extent
    shifted, scaled = (weights * shifted).reshape(len(shifted), -1), weights.ravel() * modes
    sizes, axes = np.linalg.eigh(total(graph.comm, shifted @ shifted.T))
    # A motion that hardly changes the state, such as a turn about its own axis, is only noise.
    kept = sizes > max(_NOTABLE * sizes.max(), _LEAST_CHANGE)
    overlaps = total(graph.comm, scaled @ shifted.T) @ axes[:, kept] / np.sqrt(sizes[kept])
    is_motion = np.sum(overlaps**2, axis=1) > _ALIGNED * total(graph.comm, np.sum(scaled**2, axis=1))
    candidates = np.flatnonzero(is_motion & np.isfinite(speeds))
    is_symmetry[candidates[np.argsort(speeds[candidates])][: kept.sum()]] = True
    return is_symmetry
