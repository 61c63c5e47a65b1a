"""The excess free energy of hard cores in a model: its value, and its derivative by each of its densities."""

import warnings
from collections.abc import Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..discrete import Place, State, Symbols
from ..discrete.variables import Variable
from ..errors import AccuracyWarning, InputError
from ..expressions import Live, Watch
from ..expressions.symbolic import Coefficient, Total, as_expression, is_uniform, total_in
from ..expressions.totals import labelled
from ..interaction.measures import FundamentalMeasures
from ..solvers import Layout
from ..support import Dual, Values, one_call, value_of
from ..support.internals import nodes_of

MISPLACED = "hard_core() can only be added to an excess_energy, times a number or a Constant."
_LEAST_CELLS = 4  # across a diameter; fewer cannot show a layer


class _Label(Total):
    ids, is_flux, refusal = None, False, MISPLACED
    dimension: int | None


def hard_core(
    rho: Expr | Sequence[Expr], diameter: Coefficient | Sequence[Coefficient], dimension: int | None = None
) -> Expr:
    """The excess free energy of hard rods, discs or spheres, by fundamental measure theory, for an ``excess_energy``.

    The functionals are those of Percus; of Roth, Mecke and Oettel; and of Rosenfeld. The mesh holds the centres, and
    must be a uniform grid of intervals, rectangles or boxes.

    Parameters
    ----------
    rho
        The number density, or a list of them for a mixture.
    diameter
        A number or a ``Constant``, or a list with one for each density.
    dimension
        1, 2 or 3, and by default the mesh's. If it is larger, the density is uniform in the other directions.

    Examples
    --------
    >>> discs = Model(excess_energy=lambda rho: hard_core(rho, 1.0))
    """
    densities = [as_expression(each, "hard_core's density") for each in _listed(rho)]
    diameters = [as_expression(each, "hard_core's diameter") for each in _listed(diameter)]
    diameters *= len(densities) if len(diameters) == 1 else 1
    if len(diameters) != len(densities) or not densities:
        raise InputError(f"hard_core has {len(diameters)} diameters for {len(densities)} densities.")
    if not all(is_uniform(each) and each != 0 for each in diameters) or all(map(is_uniform, densities)):
        raise InputError("hard_core takes densities, and then diameters that are positive numbers or Constants.")
    if isinstance(dimension, bool) or dimension not in (None, 1, 2, 3):
        raise InputError(f"hard_core's dimension must be 1, 2 or 3, not {dimension!r}.")
    label = _Label()
    label.dimension = dimension and int(dimension)
    return labelled(ufl.classes.Dot(ufl.as_vector(densities), ufl.as_vector(diameters)), label)


def _listed(given: object) -> list[object]:
    return list(given) if isinstance(given, list | tuple | np.ndarray) else [given]


def hard_cores_in(expression: Expr) -> list[Expr]:
    return [node for node in nodes_of(expression) if total_in(node) and isinstance(node.label(), _Label)]


class HardCores(Variable):
    """The energy of one ``hard_core``, spread evenly over the cells, since some of it lies beyond the walls."""

    def __init__(self, node: Expr, symbols: Symbols) -> None:
        super().__init__(symbols.places)
        self._densities, diameters = map(list, node.ufl_operands[0].ufl_operands[1].ufl_operands)
        self._operands = [symbols.formula(each, "hard_core's density") for each in self._densities]
        self.potentials = [_Derivative(self, index) for index in range(len(self._operands))]
        graph, sizes = symbols.places.graph, symbols.numbers(diameters, "hard_core's diameter")
        self._layout = Layout(graph.comm, [graph.size] * len(self._operands))

        def build() -> FundamentalMeasures:
            measures = FundamentalMeasures(graph, sizes(), node.label().dimension or graph.dimension)
            if min(sizes()) < _LEAST_CELLS * measures.spacings.max() * (1 - 1e-9):
                message = (
                    f"A hard core spans fewer than {_LEAST_CELLS} cells, so the mesh smears its layers. Refine it."
                )
                warnings.warn(message, AccuracyWarning, stacklevel=2)
            return measures

        self._measures = Live(Watch(graph.comm, *map(symbols.with_clock, diameters)), build)
        self._measures()

    def tangent(self, symbols: Symbols) -> Expr:
        """Σ μ_i ρ_i, which has the same derivatives if the μ_i are held fixed."""
        return sum(symbols.stand_in(potential) * rho for potential, rho in zip(self.potentials, self._densities))

    def in_cells(self, state: State) -> Values:
        graph, densities = self.places.graph, [each.at(state, Place.CELLS) for each in self._operands]
        return np.full(graph.size, self._measures().energy(densities) / graph.volume)

    def derivatives(self, state: State) -> Sequence[Values]:
        densities = [each.at(state, Place.CELLS) for each in self._operands]
        found = one_call(self._measures().derivatives)(list(map(value_of, densities)))
        if not any(isinstance(each, Dual) for each in densities):
            return [found[0][block] for block in self._layout.blocks]
        potentials = state.linearised(densities, self._layout, self._layout, found[0], found[1], found[1])
        # The round-off of a transform is the same in all cells, and the unit of energy is kT.
        return [Dual(each.value, each.magnitude + 1, each.derivatives) for each in potentials]


class _Derivative(Variable):
    def __init__(self, cores: HardCores, index: int) -> None:
        super().__init__(cores.places)
        self._cores, self._index = cores, index

    def in_cells(self, state: State) -> Values:
        return state.derived(self._cores, lambda: self._cores.derivatives(state))[self._index]
