"""Formulas over cells and over boundary faces, with jumps and narrow peaks resolved."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..expressions.averages import Averager
from ..expressions.facets import facet_means
from ..geometry.revolution import shell
from ..support import Array, anywhere, largest, one_call, one_call_with_data, require
from ..support.duals import Dual, Values, chain, value_of, where, with_finite_derivatives
from .formulas import Formula, cached
from .places import Place
from .state import State

AVERAGING_DEGREE = 5  # The least at which the rule can tell that data is not resolved.
_ROUND_OFF = 1e-10  # Data that vanishes on the boundary, like sin(πx), may be negative by this fraction of its size.


def cell_integrals(formula: Formula, non_negative: bool = False) -> Callable[[State], Values]:
    """∫_K f(x, variables) dx for each cell, in which the variables are constant.

    All terms use this one rule, so that those which match do cancel. A factor that is constant in each cell, such as a
    function of time or of the densities, changes without new quadrature.
    """
    terms = [(factor, _integrals_of(shape)) for factor, shape in formula.separated()]

    def compute(state: State) -> Values:
        with np.errstate(invalid="ignore", over="ignore"):
            parts = [factor.at(state, Place.CELLS) * integrals(state) for factor, integrals in terms]
            return formula.checked(sum(parts[1:], parts[0]), non_negative)

    return cached([formula], compute)


def _integrals_of(shape: Formula) -> Callable[[State], Values]:
    graph = shape.places.graph
    volumes = graph.volumes
    if graph.symmetry and not shape.program.is_cellwise_constant:
        shape = shape.part(shell(shape.mesh, graph.symmetry) * shape.expression)
        volumes = graph.cells.volumes_and_centroids()[0]
    averager = Averager(graph.comm, shape.program, graph.cells, AVERAGING_DEGREE)
    average = one_call_with_data(averager.__call__)

    def integrate(state: State) -> Values:
        given = shape.given(state, Place.CELLS)
        values = {position: value_of(value) for position, value in given.items()}
        derivatives: list[tuple[Array, Values]] = [
            (average(values, by), value) for by, value in given.items() if isinstance(value, Dual)
        ]
        derivatives += state.controls.of_averages(averager, values) if state.controls else []
        return volumes * with_finite_derivatives(chain(average(values), *derivatives))

    return cached([shape], integrate)


class FaceData:
    """A formula on some boundary faces, and zero on the others.

    It is taken at their centres or feet. Where it jumps within a facet, or is not resolved, it has the facet's mean.
    """

    def __init__(self, formula: Formula, faces: Array, non_negative: bool = False, at_feet: bool = False) -> None:
        self.formula, self._faces, self._non_negative, self.at_feet = formula, faces, non_negative, at_feet
        self._graph = formula.places.graph
        self._corrections = [
            (factor, shape, cached([shape], partial(self._correction, shape)))
            for factor, shape in formula.separated()
            if self._graph.dimension > 1 and not (shape.variables or shape.program.is_cellwise_constant)
        ]
        self.values = cached([formula], self._values)

    def _correction(self, shape: Formula, state: State) -> tuple[Array, Array]:
        is_averaged, means = facet_means(shape.program, self._graph, self._faces)
        if isinstance(values := shape.at(state, Place.CENTRES), Dual):
            message = (
                f"There is no derivative by a Function in {shape.name}, which jumps or is not resolved in a facet."
            )
            require(self._graph.comm, not is_averaged.any(), message)
        return is_averaged, np.where(is_averaged, means - value_of(values), 0.0)

    def is_averaged(self) -> bool:
        """Whether some facet's mean now differs from the value at its centre."""
        state, differs = State({}), False
        for _, shape, correction in self._corrections:
            differs |= bool(np.any(np.abs(correction(state)[1]) > _ROUND_OFF * np.abs(shape.at(state, Place.CENTRES))))
        return anywhere(self._graph.comm, differs)

    @one_call
    def _require_sign(self, values: Array, inside: Array) -> None:
        if anywhere(self._graph.comm, (values < 0).any()):
            sizes = np.abs([values, self._faces * np.nan_to_num(inside, posinf=0, neginf=0)])
            self.formula.checked(values + _ROUND_OFF * largest(self._graph.comm, sizes, 0.0), non_negative=True)

    def _values(self, state: State) -> Values:
        formula, faces = self.formula, self._faces
        values, is_plain = formula.at(state, Place.CENTRES), faces
        for factor, _, correction in self._corrections:
            is_averaged, shift = correction(state)
            values, is_plain = values + factor.at(state, Place.CENTRES) * shift, is_plain & ~is_averaged
        values = formula.checked(where(faces, values, 0.0))
        if self._non_negative:
            self._require_sign(value_of(values), value_of(formula.at(state, Place.HOSTS)))
            values = np.maximum(values, 0.0)
        if self.at_feet:
            # Near a corner a foot may lie beyond the boundary, where the data need not make sense.
            at_feet = formula.at(state, Place.FEET)
            is_sound = np.isfinite(value_of(at_feet)) & ((value_of(at_feet) >= 0) | (not self._non_negative))
            values = where(is_plain & is_sound, at_feet, values)
        return values
