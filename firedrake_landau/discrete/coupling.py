"""The potentials that the densities create: convolutions and fields, behind one interface."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from ufl.core.expr import Expr

from ..expressions.live import checked
from ..interaction.convolution import Convolution, Operator
from ..model.species import Mixture
from ..solvers.layout import Layout
from ..support.arrays import Array, Blend, combined
from ..support.duals import Dual, Values
from .field import Background, FieldEquation
from .field_operator import FieldOperator
from .flux import LinearFlux
from .places import Places
from .point import Point
from .potential import Potential, sum_of
from .symbols import Symbols

# Enough for the six levels of an extrapolation, and for a few rejected steps between them.
_REMEMBERED = 9


class _Linear(Protocol):
    def apply(self, values: Array, /) -> Array: ...


class Term(ABC):
    """Species s feels ``outputs[s] * (G (inputs @ densities) + background)``, if the term is linear.

    Densities have a row for each species, and are never changed in place.
    """

    def __init__(self, places: Places, targets: Sequence[int]) -> None:
        self._places, self._flux, self.targets = places, LinearFlux(places.graph), targets
        self._recent: deque[tuple[Array, _Linear, Array, Array]] = deque(maxlen=_REMEMBERED)

    @property
    def is_implicit(self) -> bool:
        return False

    @abstractmethod
    def operator(self) -> _Linear:
        """G. It is replaced when it changes."""

    @abstractmethod
    def weights(self) -> tuple[Array, Array]:
        """The inputs and the outputs."""

    @abstractmethod
    def potential(self, response: Values) -> Potential: ...

    @abstractmethod
    def present(self, point: Point) -> Potential: ...

    def background(self) -> tuple[Array | None, float]:
        """The response to no density, and its energy."""
        return None, 0.0

    def response(self, densities: Array) -> Array:
        """Remembered, so that the step, the extrapolation and the diagnostics share one product."""
        operator, inputs = self.operator(), self.weights()[0]
        for known_densities, known_operator, known_inputs, response in self._recent:
            if known_densities is densities and known_operator is operator and (known_inputs == inputs).all():
                return response
        response = operator.apply(inputs @ densities)
        self._recent.append((densities, operator, inputs, response))
        return response

    def whole_response(self, blend: Blend) -> Array:
        response, background = combined([(weight, self.response(past)) for weight, past in blend]), self.background()[0]
        return response if background is None else response + background

    def energy(self, densities: Array) -> float:
        (background, constant), whole = self.background(), self.whole_response([(1.0, densities)])
        potential = self.potential(whole if background is None else whole + background).cells / 2
        return self._places.graph.integrate(self.weights()[1] @ densities * potential) + constant


class KernelTerm(Term):
    """One species' density, convolved for all the species that feel it through one kernel."""

    def __init__(
        self, given: Convolution, source: int, targets: Array, symbols: Symbols, places: Places, at_faces: bool
    ) -> None:
        super().__init__(places, np.flatnonzero(targets).tolist())
        self.convolution, self.source, self.counts = symbols.convolution(given), source, targets
        self._at_faces, graph = at_faces, places.graph
        self._strength = symbols.numbers(self.convolution.expressions[:1])
        sizes = graph.size, graph.size + at_faces * len(graph.edges.tails)
        self._layouts = [Layout(graph.comm, [size]) for size in sizes]

    def operator(self) -> Operator:
        return self.convolution.operator(self._at_faces)

    def weights(self) -> tuple[Array, Array]:
        strength = checked(self._places.graph.comm, np.array(self._strength.numbers()), "The kernel's strength")
        return 1.0 * (np.arange(len(self.counts)) == self.source), strength * self.counts

    def potential(self, response: Values) -> Potential:
        size = self._places.graph.size
        parts = (response[:size], response[size:]) if self._at_faces else (response,)
        return Potential(self._places, self._flux, *parts)

    def present(self, point: Point) -> Potential:
        if isinstance(point.densities, np.ndarray):
            return self.potential(self.response(point.densities))
        return self.potential(point.convolved(self.operator(), point.densities[self.source], *self._layouts))


class FieldTerm(Term):
    def __init__(
        self, equation: FieldEquation, strength: Expr, charges: Sequence[Expr], symbols: Symbols, places: Places
    ) -> None:
        super().__init__(places, [s for s, charge in enumerate(charges) if charge != 0 and strength != 0])
        self.equation, self._numbers = equation, symbols.numbers([strength, *charges])
        self._sources = [s for s, charge in enumerate(charges) if charge != 0]
        self.layout = Layout(places.graph.comm, [places.graph.size])  # of its averages
        self._adopted: tuple[Array, Background, Array, Array] | None = None

    def adopt(self, densities: Array, nodes: Array) -> None:
        """Take these as the linear field of the densities, until its data changes."""
        self._adopted = densities, self.equation.background(), self.weights()[0], nodes

    def whole_response(self, blend: Blend) -> Array:
        if self._adopted and len(blend) == 1:
            densities, background, charges, nodes = self._adopted
            if (
                densities is blend[0][1]
                and background is self.equation.background()
                and (charges == self.weights()[0]).all()
            ):
                return nodes
        return super().whole_response(blend)

    def _strength_and_charges(self) -> Array:
        return checked(self._places.graph.comm, np.array(self._numbers.numbers()), "A Field's strength or charge")

    @property
    def is_implicit(self) -> bool:
        choice = self.equation.field.implicit
        return not self.equation.is_linear or bool(self._strength_and_charges()[0] > 0 if choice is None else choice)

    def operator(self) -> FieldOperator:
        return self.equation.operator()

    def weights(self) -> tuple[Array, Array]:
        strength, *charges = self._strength_and_charges()
        return np.array(charges), strength * np.array(charges)

    def charge(self, point: Point) -> Values:
        charges = self.weights()[0]
        return np.zeros(self._places.graph.size) + sum_of([(charges[s], point.densities[s]) for s in self._sources])

    def potential(self, response: Values) -> Potential:
        return Potential(self._places, self._flux, self.equation.averages(response))

    def present(self, point: Point) -> Potential:
        nodes = point.fields[self.equation.index]
        if not isinstance(nodes, Dual):
            return self.potential(nodes)
        averages = point.derived(self, lambda: point.named(self.equation.averages(nodes), self.layout))
        return Potential(self._places, self._flux, averages)

    def background(self) -> tuple[Array, float]:
        background = self.equation.background()
        return background.nodes, self._strength_and_charges()[0] * background.energy

    def energy(self, densities: Array) -> float:
        if self.equation.is_linear:
            return super().energy(densities)
        return math.nan if self.targets else 0.0


def kernel_terms(mixture: Mixture, symbols: Symbols, places: Places, at_faces: bool) -> list[KernelTerm]:
    unit = np.eye(len(mixture.species))
    entries = [(i, i, model.interaction) for i, model in enumerate(mixture.species)]
    entries += [(i, j, entry) for i, row in enumerate(mixture.interactions or ()) for j, entry in enumerate(row)]
    convolutions: dict[object, Convolution] = {}
    targets: dict[tuple[Convolution, int], Array] = {}
    for target, source, entry in entries:
        if entry is not None:
            if entry not in convolutions:
                convolutions[entry] = entry if isinstance(entry, Convolution) else Convolution(entry, symbols.mesh)
            key = convolutions[entry], source
            targets[key] = targets.get(key, 0) + unit[target]
    return [KernelTerm(*key, feeling, symbols, places, at_faces) for key, feeling in targets.items()]


def is_reciprocal(terms: Sequence[KernelTerm]) -> bool:
    """Whether every species acts on every other as that one acts on it."""

    def is_answered(term: KernelTerm, target: int) -> bool:
        answers = (other for other in terms if other.source == target and other.counts[term.source])
        return any(other.convolution.has_kernel_of(term.convolution) for other in answers)

    return all(
        term.convolution.kernel.symmetric and all(is_answered(term, target) for target in term.targets)
        for term in terms
    )
