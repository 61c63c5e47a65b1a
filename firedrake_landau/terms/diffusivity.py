"""A scalar diffusivity D as the conductances D T of edges and of half edges.

The mean along an edge is harmonic over positions, which is exact for layers. It is arithmetic over the states of the
two ends, so that it does not vanish beside vacuum, which would freeze a front.

Where the potential follows log D, as in Itô's form, it is D exp(−Φ) that must be averaged. The mean is then the
logarithmic one, (D_L − D_K) / log(D_L / D_K), with which Φ = log D gives the flux T (D_K ρ_K − D_L ρ_L) exactly.
"""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np

from ..discrete import Density, Formula, Place, State, cached, sum_of
from ..discrete.formulas import Data
from ..expressions.symbolic import is_uniform
from ..geometry.graph import in_series
from ..support import Array, Dual, Values, value_of, where
from .potentials import PotentialTerm
from .singular import exponents_of

EQUAL = 1e-6  # Between values this close, the derivative of the logarithmic mean would be lost in round-off.


def _varies(data: object) -> bool:
    """Whether an input of a formula has a value for each cell."""
    return isinstance(data, Dual) or getattr(data, "ndim", 0) > 0


class Diffusivity:
    def __init__(self, formula: Formula, density: Density) -> None:
        self.formula, self._density, self._places = formula, density, formula.places
        self.of_half_edges, self.exponents = cached([formula], self._of_half_edges), exponents_of(formula, np.log)

    @cached_property
    def _potentials(self) -> list[PotentialTerm]:
        """Those that may follow it."""
        terms = [] if is_uniform(self.formula.expression) else self._density.potential_terms
        return [term for term in terms if isinstance(term, PotentialTerm)]

    @cached_property
    def of_edges(self) -> Callable[[State], Values]:
        return cached([self.formula, *(term.formula for term in self._potentials)], self._of_edges)

    def _mean(self, state: State, tails: Values, heads: Values) -> Values:
        """The logarithmic mean has the share 2 ΔΦ / Δlog D of the resistance, so all of it for Stratonovich's form."""
        harmonic = in_series(self._density.graph.edges.fractions, tails, heads)
        if not self._potentials:
            return harmonic
        differences = sum_of((1, term.potential(state).differences) for term in self._potentials)
        varies = (value_of(harmonic) > 0) & (np.abs(value_of(heads - tails)) > EQUAL * value_of(tails))
        tails, heads = where(varies, tails, 1.0), where(varies, heads, 2.0)
        logarithms = np.log(heads / tails)
        shares = where(varies, np.minimum(np.maximum(2 * differences / logarithms, 0.0), 1.0), 0.0)
        return harmonic / (1 - shares + shares * harmonic * logarithms / (tails * (heads / tails - 1)))

    def _data(self, state: State, pick: Callable[[Array], Array]) -> Data:
        data = self.formula.data_in(state, Place.CELLS)
        return [pick(cast(Array, value)) if _varies(value) else value for value in data]

    def _in_cells(self, state: State) -> Values:
        return self.formula.checked(self.formula.at(state, Place.CELLS), non_negative=True)

    def _of_edges(self, state: State) -> Values:
        formula, graph, edges = self.formula, self._places.graph, self._density.graph.edges
        tails, heads = graph.ends(self._in_cells(state))
        if not formula.depends_on_unknowns:
            return edges.weights * self._mean(state, tails, heads)
        if any(map(_varies, formula.data(Place.CELLS))):
            states = {position: graph.ends(value) for position, value in formula.given(state, Place.CELLS).items()}

            def crossed(end: int) -> Values:
                """At the other end's position, in this end's state."""
                data = self._data(state, lambda values: graph.ends(values)[1 - end])
                values = formula.run(data, {i: pair[end] for i, pair in states.items()}, len(edges.tails))[0]
                # One material's law need not make sense in the state of another.
                return where(np.isfinite(values) & (values >= 0), values, (heads, tails)[end])

            tails, heads = self._mean(state, tails, crossed(0)), self._mean(state, crossed(1), heads)
        conductance = edges.weights * (tails + heads) / 2
        # Beside vacuum, its derivative can point Newton's method the wrong way.
        return value_of(conductance) if state.frozen_at else conductance

    def _of_half_edges(self, state: State) -> Values:
        formula, places, is_linked = self.formula, self._places, self._density.faces.is_linked
        values = places.behind(self._in_cells(state))
        if formula.depends_on_unknowns:
            outer = formula.run(self._data(state, places.behind), formula.given(state, Place.FEET), len(is_linked))[0]
            values = (values + formula.checked(where(is_linked, outer, values), non_negative=True)) / 2
        return self._density.places.weights * values

    def on_faces(self, state: State, faces: Array) -> Values:
        """D itself on these faces. One that jumps may do so right at the boundary, and is taken inside."""
        formula = self.formula
        values = formula.at(state, Place.HOSTS if formula.program.has_jumps else Place.CENTRES)
        return where(faces & np.isfinite(values) & (values >= 0), values, self._places.behind(self._in_cells(state)))
