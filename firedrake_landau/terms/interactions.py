"""Potentials that are linear in the densities and non-local. Density i gains the potential

    b_i (G Σ_j a_j ρ_j + background),

with the energy ½ Σ_i ∫ ρ_i b_i (G Σ_j a_j ρ_j + 2 background) if that coupling is symmetric. For a kernel, G is W∗.
"""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from ..discrete import Density, Extrapolation, Potential, State, Symbols, Term, sum_of
from ..errors import InputError
from ..interaction.convolution import Convolution, Operator
from ..model.species import Mixture
from ..solvers import Layout
from ..support import Dual, Values, one_call_with_data
from ..support.arrays import Array, Blend, combined

Weights = dict[Density, float]


class _Linear(Protocol):
    def apply(self, values: Array, /) -> Array: ...


class Interaction(Term, ABC):
    """Vectors of densities are never changed in place, so each one's response is kept for as long as it lives."""

    is_interaction = is_gradient_flow = True

    def __init__(self, symbols: Symbols) -> None:
        self._all, self._places = symbols.densities, symbols.places
        self._responses: dict[int, tuple[_Linear, Weights, Array, object]] = {}

    @abstractmethod
    def operator(self) -> _Linear:
        """G. It is replaced when it changes."""

    @abstractmethod
    def weights(self) -> tuple[Weights, Weights]:
        """a and b, for the densities that take part."""

    @abstractmethod
    def potential(self, response: Values) -> Potential: ...

    @abstractmethod
    def implicit_potential(self, state: State) -> Potential: ...

    @abstractmethod
    def differentiated_response(self, state: State, densities: Dual) -> Values:
        """To the densities in explicit terms, which carry derivatives only for the adjoint."""

    def background(self) -> tuple[Array | None, float]:
        """The response to no density, and its energy."""
        return None, 0.0

    def implicit_share(self, extrapolation: Extrapolation | None) -> float:
        return 1.0 if extrapolation is None else extrapolation.implicit_share

    def is_implicit(self, extrapolation: Extrapolation | None) -> bool:
        return self.is_nonlinear or bool(self.driven and self.implicit_share(extrapolation))

    def is_explicit(self, extrapolation: Extrapolation) -> bool:
        return bool(self.driven) and self.implicit_share(extrapolation) < 1

    def operand(self, values: dict[Density, Values] | State) -> Values:
        """Σ a_j ρ_j."""
        inputs = self.weights()[0]
        terms = [(weight, values[density]) for density, weight in inputs.items()]
        return sum_of(terms) if terms else np.zeros(self._places.graph.size)

    def _response(self, densities: Array) -> Array:
        """The step, the extrapolation and the diagnostics all share one product."""
        operator, inputs = self.operator(), self.weights()[0]
        responses, key = self._responses, id(densities)
        if (known := responses.get(key)) is None or known[0] is not operator or known[1] != inputs:
            response = operator.apply(self.operand(self._all.split(densities)))
            responses[key] = operator, inputs, response, weakref.ref(densities, lambda _: responses.pop(key))
        return responses[key][2]

    @one_call_with_data
    def response(self, blend: Blend) -> Array:
        """To a combination of densities, with the background."""
        response = combined([(weight, self._response(past)) for weight, past in blend])
        background = self.background()[0]
        return response if background is None else response + background

    def potentials(self, state: State) -> Iterable[tuple[Density, float, Potential]]:
        share, outputs = self.implicit_share(state.extrapolation), self.weights()[1]
        parts = [(share, self.implicit_potential(state))] if share else []
        if state.extrapolation and share < 1:
            past = (blend := state.extrapolation.blend)[0][1]
            response = self.differentiated_response(state, past) if isinstance(past, Dual) else self.response(blend)
            parts.append((1 - share, self.potential(response)))
        return [(density, weight * b, potential) for weight, potential in parts for density, b in outputs.items()]

    def energies(self, state: State) -> Iterable[tuple[Density, Array]]:
        if self.driven:
            (background, constant), response = self.background(), self.response([(1.0, state.densities)])
            potential = self.potential(response if background is None else response + background).cells
            yield from ((density, b / 2 * potential * state[density]) for density, b in self.weights()[1].items())
            yield self.driven[0], np.array(constant / self._places.graph.volume)


class KernelTerm(Interaction):
    """One density, convolved once for all those that it drives through one kernel. ``counts`` say how often."""

    is_convex = False

    def __init__(self, given: Convolution, source: Density, counts: Weights, symbols: Symbols) -> None:
        super().__init__(symbols)
        self.convolution, self.source, self.driven = symbols.convolution(given), source, list(counts)
        self._counts, self._on_edges, graph = counts, symbols.is_pointwise, symbols.places.graph
        self._strength = symbols.numbers(self.convolution.expressions[:1], "The kernel's strength")
        sizes = graph.size, graph.size + self._on_edges * len(graph.edges.tails)
        self._layouts, self._explicit_layouts = ([Layout(graph.comm, [size]) for size in sizes] for _ in range(2))

    def operator(self) -> Operator:
        return self.convolution.operator(self._on_edges)

    def weights(self) -> tuple[Weights, Weights]:
        (strength,) = self._strength()
        return {self.source: 1.0}, {density: count * strength for density, count in self._counts.items()}

    def potential(self, response: Values) -> Potential:
        size = self._places.graph.size
        return Potential(self._places, *((response[:size], response[size:]) if self._on_edges else (response,)))

    def implicit_potential(self, state: State) -> Potential:
        if state.is_plain:
            return self.potential(self.response([(1.0, state.densities)]))
        inputs, outputs = self._layouts
        return self.potential(state.convolved(self.convolution, state[self.source], inputs, outputs, self._on_edges))

    def differentiated_response(self, state: State, densities: Dual) -> Values:
        (inputs, outputs), response = self._explicit_layouts, self.response([(1.0, densities.value)])
        transposed = partial(self.convolution.apply_transposed, at_faces=self._on_edges)
        operand = densities[self.source.block]
        return state.linearised([operand], inputs, outputs, response, self.operator().apply, transposed)[0]


def kernel_terms(mixture: Mixture, symbols: Symbols) -> Sequence[Term]:
    listed = list(symbols.densities)
    entries = [(density, density, model.interaction) for density, model in zip(listed, mixture.species)]
    for driven, row in zip(listed, mixture.interactions or ()):
        entries += [(driven, source, entry) for source, entry in zip(listed, row)]
    convolutions: dict[object, Convolution] = {}
    counts: dict[tuple[Convolution, Density], Weights] = {}
    for driven, source, entry in entries:
        if entry is not None:
            if (mesh := source.mesh) is None or mesh is not driven.mesh:
                raise InputError("A kernel can join only densities on one mesh.")
            if (key := (entry, mesh)) not in convolutions:
                convolutions[key] = entry if isinstance(entry, Convolution) else Convolution(entry, mesh, _is_lazy=True)
            known = counts.setdefault((convolutions[key], source), {})
            known[driven] = known.get(driven, 0) + 1
    terms = [KernelTerm(given, source, count, symbols.on(source.mesh)) for (given, source), count in counts.items()]

    def is_answered(term: KernelTerm, driven: Density) -> bool:
        answers = (other for other in terms if other.source is driven and term.source in other.driven)
        return any(other.convolution.has_kernel_of(term.convolution) for other in answers)

    # There is a free energy only if every density acts on every other as that one acts on it.
    for term in terms:
        term.has_free_energy = term.convolution.kernel.symmetric and all(is_answered(term, d) for d in term.driven)
    return terms
