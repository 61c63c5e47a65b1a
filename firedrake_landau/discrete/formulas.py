"""Coefficients as functions of a state."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

from ufl.core.expr import Expr

from ..errors import DomainError, InputError
from ..expressions import Live, Watch, checked, terminals_of
from ..expressions.bound import BoundProgram
from ..expressions.program import broadcast
from ..expressions.symbolic import separated, varies_in_space
from ..support import Array, followed
from ..support.duals import Values, with_finite_derivatives
from .places import Place, Places
from .state import Result, State
from .unknowns import Density
from .variables import Variable

# The inputs of a program, with None for the variables.
Data = list[Array | float | None]


class Formula:
    """An expression in which private functions stand for ``variables``."""

    def __init__(
        self, expression: Expr, variables: Mapping[Expr, Variable], places: Places, name: str, on_boundary: bool
    ) -> None:
        self.expression, self.mesh, self.places, self.name = expression, places.mesh, places, name
        self.is_on_boundary, found = on_boundary, terminals_of(expression)
        self.variables = {node: variables[node] for node in found if node in variables}
        self._data, used = [node for node in found if node not in variables], self.variables.values()
        self.terminals = self._data + [node for variable in used for node in variable.terminals]
        self.depends_on_unknowns = any(variable.depends_on_unknowns for variable in used)
        self.is_cached = all(variable.is_cached for variable in used)
        # Those that it reads wherever it is evaluated.
        self.densities = [unknown for variable in used for unknown in variable.unknowns if isinstance(unknown, Density)]
        self._inputs: dict[Place, Live[Data]] = {}

    @cached_property
    def program(self) -> BoundProgram:
        return BoundProgram(self.expression, self.mesh, self.name, self.is_on_boundary, self.variables)

    def part(self, expression: Expr) -> "Formula":
        return Formula(expression, self.variables, self.places, self.name, self.is_on_boundary)

    def separated(self) -> list[tuple["Formula", "Formula"]]:
        """Terms that add up to it: each a factor of parameters and variables, and a shape in space."""

        def varies(node: Expr) -> bool:
            return varies_in_space(node) and node not in self.variables

        terms = separated(self.expression, varies, self.variables.__contains__)
        return [(self.part(factor), self.part(shape)) for factor, shape in terms]

    def data(self, place: Place) -> Data:
        program, sites = self.program, self.places.sites(place)
        if place not in self._inputs:
            self._inputs[place] = Live(Watch(self.mesh.comm, *self._data), lambda: sites.inputs(program))
        if not self._data:
            return self._inputs[place]()
        data = followed(self._inputs[place])
        return [None if position in program.given else data[position] for position in range(len(data))]

    def data_in(self, state: State, place: Place) -> Data:
        """With derivatives by the state's controls."""
        data, controls = self.data(place), state.controls
        if controls is None:
            return data
        sampler, fields = self.places.sites(place).sampler, controls.among(self.program.fields).items()
        varied = {position: sampler(field.space)(controls.nodal_values(field)) for position, field in fields}
        return [varied.get(position, value) for position, value in enumerate(data)]

    def given(self, state: State, place: Place) -> dict[int, Values]:
        """The variables' values, by their positions among the program's inputs."""
        return {position: self.variables[node].at(state, place) for position, node in self.program.given.items()}

    def run(self, data: Data, given: Mapping[int, Values | float], size: int) -> list[Values]:
        inputs = [given.get(position, value) for position, value in enumerate(data)]
        return [with_finite_derivatives(broadcast(result, (size,))) for result in self.program.run(inputs)]

    def components(self, state: State, place: Place) -> list[Values]:
        return self.run(self.data_in(state, place), self.given(state, place), len(self.places.sites(place).points))

    def at(self, state: State, place: Place) -> Values:
        return self.components(state, place)[0]

    def checked(self, values: Values, non_negative: bool = False) -> Values:
        error = DomainError if self.depends_on_unknowns else InputError
        return checked(self.mesh.comm, values, self.name, non_negative, error)


def cached(
    formulas: Iterable[Formula], compute: Callable[[State], Result], is_followed: bool = True
) -> Callable[[State], Result]:
    """The result is kept until the formulas' data changes or, if they read the state, for as long as that lives.

    A recording follows such a change. It cannot if the result decides a branch.
    """
    formulas = list(formulas)
    if not all(formula.is_cached for formula in formulas):
        return lambda state: state.derived(compute, lambda: compute(state))
    terminals = [node for formula in formulas for node in formula.terminals]
    live = Live(Watch(formulas[0].mesh.comm, *terminals), lambda: compute(State({})))

    def present(state: State) -> Result:
        if state.controls and state.controls.are_in(terminals):
            return state.derived(compute, lambda: compute(state))
        return followed(live) if is_followed and terminals else live()

    return present
