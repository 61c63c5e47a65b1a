"""From densities alone to a whole point: the fields and surface values that belong to them."""

import firedrake
import numpy as np

from ..errors import ConvergenceError
from ..expressions import Live, Watch
from ..solvers.layout import Layout
from ..solvers.options import SolverOptions
from ..support.arrays import EPSILON, Array
from ..support.duals import as_dual
from ..support.parallel import anywhere, everywhere
from .equations import Equations, Unknowns
from .point import Point
from .system import System


class Completion:
    def __init__(self, system: System) -> None:
        self._system, symbols = system, system.symbols
        self._nonlinear = [index for index, term in enumerate(system.fields) if not term.equation.is_linear]
        self._has_surfaces = any(species.conditions.has_surface for species in system.species)
        self._unknowns: dict[bool, Unknowns] = {}
        data = [node for node in symbols.terminals if node is not symbols.supply_clock] if self._nonlinear else []
        self._data_version = Live(Watch(system.graph.comm, *data), object)
        # The last solution, and the data that it was for.
        self._known: tuple[Point, list[object]] | None = None

    def _version(self) -> list[object]:
        return [self._data_version(), *(term.equation.data() for term in self._system.fields if self._nonlinear)]

    def adopt(self, point: Point) -> Point:
        """Take the fields of a coupled solve as they are, and add the others.

        Solving again would be a waste, and a tiny permittivity would magnify the charge's round-off.
        """
        for index, nodes in point.fields.items():
            if (term := self._system.fields[index]).equation.is_linear:
                term.adopt(np.asarray(point.densities), nodes)
        if self._nonlinear:
            self._known = point, self._version()
        return self.guess(np.asarray(point.densities))

    def adopt_given(self, densities: Array) -> None:
        """Keep the user's values of linear fields that already solve their equations to round-off."""
        system, comm = self._system, self._system.graph.comm
        for index, term in enumerate(system.fields):
            nodes = _finite(term.equation.field.function)
            if term.equation.is_linear and term.is_implicit and anywhere(comm, nodes.any()):
                (unknown,) = Layout(comm, [len(nodes)]).unknowns(nodes)
                point = Point(system.places, [as_dual(row) for row in densities], {}, {index: unknown})
                residual = as_dual(term.equation.residual(point, term.charge(point)))
                is_solved = everywhere(comm, (np.abs(residual.value) <= 200 * EPSILON * residual.magnitude).all())
                if is_solved and not term.equation.stiffness().floats:
                    term.adopt(densities, nodes)

    def guess(self, densities: Array) -> Point:
        """Linear fields are exact. Others are the last ones found, or the user's; surfaces have their cells' values."""
        system, fields = self._system, {}
        for index, term in enumerate(system.fields):
            if term.equation.is_linear:
                fields[index] = term.whole_response([(1.0, densities)])
            else:
                fields[index] = self._known[0].fields[index] if self._known else _finite(term.equation.field.function)
        solved = [species.index for species in system.species if species.conditions.has_surface]
        return Point(system.places, densities, {s: system.places.behind(densities[s]) for s in solved}, fields)

    def __call__(self, densities: Array, with_surfaces: bool = True) -> Point:
        """Without ``with_surfaces``, the surface values may be only guesses."""
        point, surfaces = self.guess(densities), self._has_surfaces and with_surfaces
        if not surfaces and (not self._nonlinear or self._is_known(densities)):
            return point
        surfaces |= self._system.fields_read_surfaces
        if surfaces not in self._unknowns:
            self._unknowns[surfaces] = Unknowns(self._system, SolverOptions(), False, surfaces, self._nonlinear)
        unknowns = self._unknowns[surfaces]
        try:
            point = Equations(unknowns, point).solve(point)
        except ConvergenceError as error:
            what = " and ".join(["the nonlinear Fields"] * bool(self._nonlinear) + ["the surface densities"] * surfaces)
            remedy = " There may be none. A Field's function holds the first guess." * bool(self._nonlinear)
            raise ConvergenceError(f"No solution was found for {what} at these densities. {error}{remedy}") from None
        if self._nonlinear:
            self._known = point, self._version()
        return point

    def _is_known(self, densities: Array) -> bool:
        if self._known is None or self._known[0].densities is not densities:
            return False
        return all(new is old for new, old in zip(self._version(), self._known[1]))


def _finite(function: firedrake.Function) -> Array:
    return np.nan_to_num(function.dat.data_ro, posinf=0.0, neginf=0.0)
