"""The potentials that the densities create: convolutions and fields, behind one interface."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from ..errors import InputError
from ..expressions import Program
from ..expressions.live import checked
from ..geometry import Graph
from ..interaction.convolution import Convolution
from ..model.fields import Field
from ..model.species import Mixture
from ..support import internals
from ..support.arrays import Array, Blend, combined
from .field import FieldEquation


class Term(ABC):
    """Species s feels ``outputs[s] * (G (inputs @ densities) + background)``, with G symmetric.

    Densities have a row for each species, and are never changed in place.
    """

    expressions: Sequence[Any]
    is_implicit = False

    def __init__(self) -> None:
        self._recent: deque[tuple[Array, Any, Array, Array]] = deque(maxlen=4)

    @abstractmethod
    def operator(self) -> Any:
        """An object whose ``apply`` is G. It is replaced when G changes."""

    @abstractmethod
    def weights(self) -> tuple[Array, Array]:
        """The inputs and the outputs."""

    def at_sites(self, response: Array) -> Array:
        return response

    def background(self) -> tuple[Array | float, float]:
        """The response to no density, and its energy."""
        return 0.0, 0.0

    def response(self, densities: Array) -> Array:
        """Remembered, so that the step, the extrapolation and the diagnostics share one product."""
        operator, inputs = self.operator(), self.weights()[0]
        for known_densities, known_operator, known_inputs, response in self._recent:
            if known_densities is densities and known_operator is operator and (known_inputs == inputs).all():
                return response
        response = operator.apply(inputs @ densities)
        self._recent.append((densities, operator, inputs, response))
        return response

    def potentials(self, blend: Blend) -> Array:
        response = combined([(weight, self.response(densities)) for weight, densities in blend])
        return np.outer(self.weights()[1], self.at_sites(response + self.background()[0]))

    def linear_part(self, densities: Array) -> Array:
        inputs, outputs = self.weights()
        return np.outer(outputs, self.at_sites(self.operator().apply(inputs @ densities)))

    def energy(self, graph: Graph, densities: Array) -> float:
        background, constant = self.background()
        potential = self.at_sites(self.response(densities) / 2 + background)[: graph.size]
        return graph.integrate(self.weights()[1] @ densities * potential) + constant


class KernelTerm(Term):
    """One species' density, convolved for all the species that feel it through one kernel."""

    def __init__(self, convolution: Convolution, source: Array, targets: Array, at_faces: bool) -> None:
        super().__init__()
        self.convolution, self._source, self._targets, self._at_faces = convolution, source, targets, at_faces
        self.expressions = convolution.expressions

    def operator(self) -> Any:
        return self.convolution.operator(self._at_faces)

    def weights(self) -> tuple[Array, Array]:
        return self._source, self.convolution.strength() * self._targets


class FieldTerm(Term):
    def __init__(
        self, field: Field, charges: Sequence[Any], mesh: internals.Mesh, graph: Graph, at_faces: bool
    ) -> None:
        super().__init__()
        self.equation = FieldEquation(field, mesh, graph)
        self._graph, self._at_faces = graph, at_faces
        self._numbers = Program(ufl.as_vector([field.strength, *charges]))
        if not all(source.is_parameter for source in self._numbers.inputs):
            raise InputError("A Field's strength and charges must be numbers or Constants.")
        self.expressions = [*self.equation.expressions, field.strength, *field.charges]

    def _strength_and_charges(self) -> Array:
        return checked(self._graph.comm, np.array(self._numbers.numbers()), "A Field's strength or charge")

    @property
    def is_implicit(self) -> bool:  # type: ignore[override]
        choice = self.equation.field.implicit
        return bool(self._strength_and_charges()[0] > 0) if choice is None else choice

    def operator(self) -> Any:
        return self.equation.operator()

    def weights(self) -> tuple[Array, Array]:
        strength, *charges = self._strength_and_charges()
        return np.array(charges), strength * np.array(charges)

    def at_sites(self, response: Array) -> Array:
        averages = self.equation.averages(response)
        if not self._at_faces:
            return averages
        tails, heads = self._graph.ends(averages)
        return np.concatenate([averages, tails + self._graph.edges.fractions * (heads - tails)])

    def background(self) -> tuple[Array | float, float]:
        background = self.equation.background()
        return background.nodes, self._strength_and_charges()[0] * background.energy

    def nodal_values(self, densities: Array) -> Array:
        return self.response(densities) + self.background()[0]


def terms_of(mixture: Mixture, mesh: internals.Mesh, graph: Graph, at_faces: bool) -> list[Term]:
    unit = np.eye(len(mixture.species))
    entries = [(i, i, model.interaction) for i, model in enumerate(mixture.species)]
    entries += [(i, j, entry) for i, row in enumerate(mixture.interactions or ()) for j, entry in enumerate(row)]
    convolutions: dict[Any, Convolution] = {}
    targets: dict[tuple[Convolution, int], Array] = {}
    for target, source, entry in entries:
        if entry is not None:
            if entry not in convolutions:
                convolutions[entry] = entry if isinstance(entry, Convolution) else Convolution(entry, mesh)
                convolutions[entry].require_mesh(mesh)
            key = convolutions[entry], source
            targets[key] = targets.get(key, 0) + unit[target]
    terms: list[Term] = [KernelTerm(key[0], unit[key[1]], feeling, at_faces) for key, feeling in targets.items()]

    fields = [(field, field.charges) for field in mixture.fields]
    for row, model in zip(unit, mixture.species):
        fields += [(field, [field.charges[0] * entry for entry in row.tolist()]) for field in model.fields]
    if len({field.function for field, _ in fields}) < len(fields):
        raise InputError("Each Field needs a Function of its own. One that species share belongs in the Mixture.")
    return terms + [FieldTerm(field, charges, mesh, graph, at_faces) for field, charges in fields]
