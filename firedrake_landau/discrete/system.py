"""A whole model as a list of terms over a list of unknowns. It reads the user's densities, but writes nothing."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeAlias, TypeVar
from weakref import WeakKeyDictionary

import firedrake
import numpy as np

from ..errors import AccuracyWarning, InputError
from ..expressions import is_parameter
from ..geometry import require_unmoved
from ..geometry.density import checked_values, mesh_of
from ..geometry.parts import Parts
from ..support import Array, anywhere, internals, total
from ..support.parallel import gather_all
from ..support.recording import Recorder
from .faces import FaceEquation
from .state import State
from .symbols import Symbols
from .term import AlgebraicTerm, Term
from .unknowns import Unknown

# The user's densities: a function, or for a mixture a list of them or a mixed one.
Rho: TypeAlias = firedrake.Function | Sequence[firedrake.Function]
Kind = TypeVar("Kind")
# For the storage of each function that ``as_functions`` has made, that of the density which it resembles.
_ORIGINALS: WeakKeyDictionary[object, object] = WeakKeyDictionary()
_COPY = (
    "These densities are a copy of others that the model's coefficients hold, which now count as fixed data. To study "
    "an event of a branch, assign its rho to the model's own densities."
)


def functions_in(rho: Rho, count: int, is_mixture: bool) -> list[firedrake.Function]:
    """One scalar function for each species."""
    functions = list(rho) if isinstance(rho, list | tuple) else [rho]
    if is_mixture and len(functions) == 1:
        functions = list(getattr(functions[0], "subfunctions", functions))
    if len(functions) != count or len({id(function) for function in functions}) != count:
        raise InputError(f"The model has {count} species, and needs a density of its own for each.")
    return functions


def home_of(function: firedrake.Function) -> internals.Mesh | None:
    """A density's mesh, or None for one number."""
    is_number = isinstance(function, firedrake.Function) and is_parameter(function) and not function.ufl_shape
    return None if is_number else mesh_of(function)


class System:
    """Each property of the model is ``all`` or ``any`` over its terms."""

    def __init__(self, terms: Sequence[Term], symbols: Symbols, is_mixture: bool) -> None:
        densities = self.densities = symbols.densities
        self.symbols, self.is_mixture = symbols, is_mixture
        self.mesh, self.graph, self.comm = symbols.mesh, symbols.places.graph, densities.comm
        self.functions = [density.function for density in densities]
        if any(_ORIGINALS.get(f.dat) is node.dat for f in self.functions for node in symbols.terminals):
            warnings.warn(_COPY, AccuracyWarning, stacklevel=4)
        self._views = [density.function.dat.data_ro[: density.size] for density in densities]
        self._clocks = symbols.clock.dat.data, symbols.source_clock.dat.data
        self._span, self._dissipation = (-math.inf, math.inf), Recorder()
        self.has_one_mesh = all(density.mesh is self.mesh for density in densities)
        if not self.has_one_mesh:  # Any density may join the parts of another.
            for density in densities:
                graph = density.graph
                density.parts = Parts(graph.halo, graph.edges.tails, graph.edges.heads, as_one=True)
        self.parts = next(iter(densities)).parts
        terms = [*terms, *symbols.totals]
        for term in terms:
            for density in term.densities:
                density.terms.append(term)
            for density in term.driven:
                density.potential_terms.append(term)

        # A face value that is read becomes an unknown, whose equation may in turn read others.
        for _ in range(len(densities) + 1):
            for density, faces in [read for term in terms for read in term.face_values_read()]:
                density.faces.is_solved |= faces
        on_faces = [FaceEquation(density) for density in densities if density.faces.any_solved]
        self.terms: list[Term] = [*on_faces, *terms]
        self.algebraic = [term for term in self.terms if isinstance(term, AlgebraicTerm)]

        self.is_nonlinear = any(term.is_nonlinear for term in terms)
        self.has_nonlinear_sources = any(term.is_nonlinear for term in terms if term.densities)
        self.has_interactions = any(term.is_interaction and term.driven for term in terms)
        self.exchanges_mass = any(term.exchanges_mass for term in terms)
        self.is_constrained = any(density.is_constrained for density in densities)
        self.has_free_energy = all(term.has_free_energy for term in terms)

    def terms_of(self, kind: type[Kind]) -> list[Kind]:
        return [term for term in self.terms if isinstance(term, kind)]

    @property
    def is_gradient_flow(self) -> bool:
        """Whether the free energy must fall: the model has one, and is closed and autonomous."""
        return self.has_free_energy and all(term.is_gradient_flow for term in self.terms) and not self.symbols.timed

    @property
    def is_convex(self) -> bool:
        """Whether it is a gradient flow in which nothing attracts. Then all rates are real, and none is negative."""
        return self.is_gradient_flow and all(term.is_convex for term in self.terms)

    def state(self, densities: Array, others: Mapping[Unknown, Array] | None = None) -> State:
        """From the densities' vector, and the values of any other unknowns."""
        return State(dict(others or {}) | self.densities.split(densities), densities)

    def free_energy(self, densities: Array) -> float:
        """NaN for a model that has none, and where linear diffusion meets a negative density."""
        return self._energy(densities, np.positive) if self.has_free_energy else math.nan

    def energy_magnitude(self, densities: Array) -> float:
        """The size of the free energy's terms, which sets its round-off. ρ log ρ has that of the mass even at ρ = 1."""
        if self.densities.any_negative(densities):  # A needless copy would cost another convolution.
            densities = np.abs(densities)
        return 2 * self._energy(densities, np.abs) + self.densities.norms(densities).sum()

    def _energy(self, densities: Array, measure: Callable[[Array], Array]) -> float:
        state = self.state(densities)
        parts = [
            np.add.reduce(d.storage * measure(energy)) for term in self.terms for d, energy in term.energies(state)
        ]
        return float(total(self.comm, float(sum(parts))))

    def dissipation(self, state: State) -> float:
        def of(traced: State) -> list[float]:
            fresh = State({unknown: traced[unknown] for unknown in state.values}, traced.densities)
            return [sum(density.flux.dissipation(fresh) for density in self.densities)]

        with self._dissipation.solving(list(state.values)):
            return float(self._dissipation(of, [state], 1)[0])

    def vector_of(self, rho: Rho, may_be_negative: bool = True) -> Array:
        """The checked values of functions like the user's densities."""
        functions = functions_in(rho, len(self.densities), self.is_mixture)
        if any(home_of(function) is not density.mesh for function, density in zip(functions, self.densities)):
            raise InputError("All densities must be on the same meshes as the stepper's.")
        pairs = zip(functions, self.densities)
        return np.concatenate([checked_values(f, may_be_negative or d.is_number)[: d.size] for f, d in pairs])

    def as_functions(self, vector: Array) -> Rho:
        """New functions with these values: a list for a ``Mixture``, and otherwise one."""
        functions = [firedrake.Function(function.function_space().collapse()) for function in self.functions]
        for function, (original, values) in zip(functions, self.assignments(self.state(vector))):
            _ORIGINALS[function.dat] = original.dat
            internals.set_parameter(function, values)
        return functions if self.is_mixture else functions[0]

    def read(self, known: Array | None = None, may_be_negative: bool = False) -> Array:
        """The user's densities, checked. If they still equal ``known``, that very array."""
        for mesh, places in self.symbols.all_places.items():
            if mesh is not None:
                require_unmoved(mesh, places.graph, "Stepper")
        for term in self.terms:
            term.require_unchanged()
        if known is not None and not anywhere(self.comm, np.count_nonzero(np.concatenate(self._views) != known)):
            return known
        return self.vector_of(self.functions, may_be_negative)

    def assignments(self, state: State) -> list[tuple[firedrake.Function, Array]]:
        """The user's functions, each with its values at this state."""
        pairs = [(unknown.function, values) for unknown, values in state.values.items() if unknown.function is not None]
        return [(f, gather_all(self.comm, values) if is_parameter(f) else values) for f, values in pairs]

    def set_time(self, time: float, source_time: float | None = None) -> None:
        """Sources can have a time of their own, unless one may match a sink."""
        source_time = time if source_time is None or self.exchanges_mass else source_time
        self._clocks[0][...], self._clocks[1][...] = self._confined(time), self._confined(source_time)

    def clocks(self) -> tuple[float, float]:
        """What ``set_time`` has made of its arguments."""
        return float(self._clocks[0][0]), float(self._clocks[1][0])

    def set_clocks(self, times: tuple[float, float]) -> None:
        self._clocks[0][...], self._clocks[1][...] = times

    def _confined(self, time: float) -> float:
        return min(max(time, self._span[0]), self._span[1])

    @contextmanager
    def confined_to(self, first: float, last: float) -> Iterator[None]:
        """Let all data see the time of this span that is nearest to the one that a scheme asks for."""
        outer, self._span = self._span, (self._confined(first), self._confined(last))
        try:
            yield
        finally:
            self._span = outer
