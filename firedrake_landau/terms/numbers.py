"""Unknowns that are one number, with capacity × dP/dt = source − decay × P; and capacities in general."""

from collections.abc import Callable, Iterable
from dataclasses import fields

import numpy as np
from ufl.core.expr import Expr

from ..discrete import Density, Flux, HalfEdges, State, Symbols, Term, cell_integrals
from ..errors import InputError
from ..model.species import Model
from ..support import Array, Values, everywhere

_NONE = np.zeros(0)


class NoFlux(Flux):
    """A number has no edge or face. Only Newton's method allows it either sign."""

    is_nonlinear, is_gradient_flow = True, True

    def __init__(self, density: Density, model: Model) -> None:
        allowed, density.flux = ("source", "decay", "capacity", "symmetry"), self
        for name in (field.name for field in fields(model) if field.name not in allowed):
            if (value := getattr(model, name)) is not None and not (isinstance(value, tuple) and not value):
                raise InputError(f"A Function of the Real space is one number, so its Model cannot have {name}=.")

    def along_edges(self, state: State) -> Values:
        return _NONE

    def to_faces(self, state: State, face_values: Values) -> HalfEdges:
        return HalfEdges(_NONE, _NONE, _NONE, _NONE)

    def edge_rates(self, state: State) -> tuple[Array, Array]:
        return _NONE, _NONE

    def face_rates(self, state: State, face_values: Array) -> tuple[Array, Array]:
        return _NONE, _NONE

    def dissipation(self, state: State) -> float:
        return 0.0


class Capacity(Term):
    """It gives the density its storage ∫_K capacity dx, and then only checks that this stays as it is."""

    is_gradient_flow = True

    def __init__(self, density: Density, model: Model, symbols: Symbols) -> None:
        formula, self._density = symbols.formula(model.capacity, "capacity"), density
        if formula.depends_on_unknowns or any(map(symbols.is_clock, formula.terminals)):
            raise InputError("capacity may vary in space, but cannot hold t, a density or a field.")
        self._terminals = formula.terminals
        self._integrals: Callable[[State], Array] = cell_integrals(formula, non_negative=True)
        density.set_storage(self._integrals(State({})))

    @property
    def is_nonlinear(self) -> bool:
        """The paper's step needs some storage in every cell."""
        return self._density.is_constrained

    def without_derivative(self) -> Iterable[tuple[Expr, str]]:
        return [(node, "a capacity") for node in self._terminals]

    def require_unchanged(self) -> None:
        storage, density = self._integrals(State({})), self._density
        if storage is not density.storage and not everywhere(density.graph.comm, (storage == density.storage).all()):
            raise InputError("The capacity has changed, which would change the mass. Make a new Stepper.")
