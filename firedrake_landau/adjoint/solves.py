"""Operations that solve a model's equations F(y, x, p) = 0.

    δy = −F_y⁻¹ (F_x δx + F_p δp),        dJ/dx = F_xᵀ λ,  dJ/dp = F_pᵀ λ,  with  F_yᵀ λ = −dJ/dy.

The terms give all these derivatives, on ``Dual``s. F_y is the matrix of Newton's method.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..discrete import Densities, Extrapolation, State, Subsystem, Unknown
from ..discrete.balance import balance_of, balances_at, rate_of_change
from ..errors import AccuracyWarning, ConvergenceError, InputError
from ..solvers import Jacobian, Layout
from ..solvers.jacobian import TransposedJacobian, entries_of
from ..solvers.linearisation import Linearisation, Residual
from ..solvers.preconditioner import Preconditioner
from ..stepping.implicit import ImplicitSolver
from ..support import TINY, Array, Dual, Values, as_dual, largest, total, value_of
from ..tape.controls import Controls
from ..tape.operations import Direction, Linear, Operation, Point

_TOLERANCE, _ACCEPTED = 1e-9, 1e-6  # of the linear solves: what is asked, and what round-off may leave of a long step
_UNSOLVED = 1e-6  # A residual above this share of its terms is not that of the equations which were solved.
_MAX_RELAXATIONS, _RELAXED, _UNIFORM = 40, 1e-8, 1e-5

Search = Callable[[Array], tuple[State, float]]  # From its start: a steady state, and the length of a long step there.
_Blocks = dict[Unknown, Values]


class Workspace:
    """What all the solves with one set of unknowns share. It has a Jacobian for tangents, and one for adjoints."""

    def __init__(self, subsystem: Subsystem, solver: ImplicitSolver) -> None:
        self.subsystem, self.solver, system = subsystem, solver, subsystem.system
        self.inputs = [Layout(system.comm, [system.densities.layout.size]) for _ in range(3)]
        self.jacobians = [Jacobian(subsystem.layout), TransposedJacobian(subsystem.layout)]
        self.preconditioners = [Preconditioner(system.graph, each, subsystem.options) for each in self.jacobians]
        self.last_solutions = np.zeros((2, subsystem.layout.size))


class Derivatives(NamedTuple):
    """Those of F at one point. They last until the workspace is next used."""

    linear: Linearisation
    jacobian: Jacobian
    guess: Array  # the last solution, which is overwritten

    def solve(self, rhs: Array) -> Array:
        linear, rhs = self.linear, self.linear.constraints.load(-rhs)
        left = linear.weights * rhs - linear.product(self.guess)
        missing, whole = total(self.jacobian.layout.comm, np.abs([left, linear.weights * rhs]).sum(axis=1))
        share = missing / whole if missing < whole else 1.0
        if share == 1:
            self.guess[:], left = 0, linear.weights * rhs
        correction, error = linear.solve(left / linear.weights, min(_TOLERANCE / (share + TINY), 0.1))
        self.guess[:] = solution = self.guess + correction
        if not share * error < _ACCEPTED:
            raise ConvergenceError(
                "The linearised equations could not be solved for the derivative. A step may be too long, or a barrier "
                "too high, for round-off. Try solver_parameters='direct'."
            )
        return solution


@dataclass(eq=False, kw_only=True)
class Solve(Operation):
    """The algebraic unknowns that go with some densities. Its result is the vector of the workspace's unknowns."""

    workspace: Workspace
    inputs: Sequence[Operation] = ()
    times: tuple[float, float]
    reads_data = True

    def value(self, *inputs: Array) -> Array:
        subsystem = self.workspace.subsystem
        subsystem.system.set_clocks(self.times)
        return subsystem.unknowns.join(self._solution(*inputs).values)

    def _solution(self, *inputs: Array) -> State:
        return self.workspace.solver.solve_algebraic(inputs[0])

    def _state(self, unknowns: _Blocks, inputs: Sequence[Values]) -> State:
        return State(unknowns | {d: inputs[0][d.block] for d in self.workspace.subsystem.system.densities})

    def _density_rows(self, state: State, unknowns: _Blocks, inputs: Sequence[Values]) -> _Blocks:
        return {}

    def _rows(
        self, unknowns: _Blocks, inputs: Sequence[Values], controls: Controls | None
    ) -> tuple[list[Values], State]:
        subsystem = self.workspace.subsystem
        subsystem.system.set_clocks(self.times)
        state = self._state(unknowns, inputs)
        state.controls = controls
        with np.errstate(all="ignore"):
            rows = {unknown: term.residual(state) for unknown, term in subsystem.algebraic.items()}
            rows |= self._density_rows(state, unknowns, inputs)
        return [rows[unknown] for unknown in subsystem.unknowns], state

    def equations(self, point: Point) -> Array:
        unknowns = self.workspace.subsystem.unknowns.split(point.result)
        return np.concatenate([value_of(rows) for rows in self._rows(unknowns, point.inputs, None)[0]])

    def _derivatives(self, point: Point, is_transposed: bool) -> Derivatives:
        workspace, subsystem, result = self.workspace, self.workspace.subsystem, point.result
        layout, jacobian = subsystem.layout, workspace.jacobians[is_transposed]
        inputs = [Dual.unknown(values, space.columns[0]) for space, values in zip(workspace.inputs, point.inputs)]
        unknowns: _Blocks = dict(zip(subsystem.unknowns, layout.unknowns(result)))
        rows, state = self._rows(unknowns, inputs, point.controls if point.controls.functions else None)
        values = np.concatenate([as_dual(block).value for block in rows])
        magnitudes = np.concatenate([as_dual(block).magnitude for block in rows])
        # The mass balances need no constraints, since all terms of the equations are differentiated.
        blocks = ((term, subsystem.unknowns.blocks[unknown]) for unknown, term in subsystem.algebraic.items())
        constraints = [each for term, block in blocks for each in term.constraints(result[block], block, layout.size)]
        residual = Residual(
            values, magnitudes, entries_of(layout, rows, state.maps, []), constraints, subsystem.groups(), np.zeros(0)
        )
        preconditioner = workspace.preconditioners[is_transposed]
        with np.errstate(all="ignore"):
            linear = Linearisation(result, residual, jacobian, preconditioner)
            if linear.error > _UNSOLVED:
                raise InputError("A step has no derivative, since a coefficient jumps with the unknowns within it.")
            if is_transposed:
                linear = Linearisation(result, _transposed(residual, result, layout), jacobian, preconditioner)
        linear.prepare()
        return Derivatives(linear, jacobian, workspace.last_solutions[int(is_transposed)])

    def tangent(self, point: Point, direction: Direction) -> Array:
        derivatives = self._derivatives(point, False)
        given = point.controls.pushed(direction.controls) | dict(zip(self.workspace.inputs, direction.inputs))
        return derivatives.solve(derivatives.jacobian.pushed(given) + direction.forcing)

    def adjoint(self, point: Point, seed: Array, gradients: dict[object, Array]) -> tuple[Sequence[Array], Array]:
        derivatives = self._derivatives(point, True)
        seeds = derivatives.jacobian.pulled(weights := derivatives.solve(seed))
        point.controls.pull(seeds, gradients)
        return [seeds.get(space, np.zeros(space.size)) for space in self.workspace.inputs[: len(point.inputs)]], weights


def _transposed(residual: Residual, unknown: Array, layout: Layout) -> Residual:
    """An equation of the transposed system is measured by the inverse of its unknown's size.

    A constraint takes its shares out of the equations, and fixes its derivatives. There those two change places.
    """
    means = total(layout.comm, layout.sums(np.abs(unknown))) / [max(each.total, 1) for each in layout.numberings]
    sizes = layout.spread(1 / np.where(means > 0, means, min(means[means > 0], default=1.0)))
    constraints = [
        each._replace(derivatives=each.shares, shares=each.derivatives, defect=0.0) for each in residual.constraints
    ]
    return residual._replace(values=np.zeros(layout.size), magnitudes=sizes, constraints=constraints)


@dataclass(eq=False, kw_only=True)
class Step(Solve):
    """Backward Euler. The inputs are the old densities, those in explicit terms, and any profile to reconstruct."""

    step: float
    implicit_share: float

    def _extrapolation(self, inputs: Sequence[Values]) -> Extrapolation:
        return Extrapolation([(1.0, inputs[1])], self.implicit_share, *inputs[2:])

    def _solution(self, *inputs: Array) -> State:
        return self.workspace.solver.solve_again(inputs[0], self.step, self._extrapolation(inputs))

    def _state(self, unknowns: _Blocks, inputs: Sequence[Values]) -> State:
        return State(unknowns, None, self._extrapolation(inputs))

    def _density_rows(self, state: State, unknowns: _Blocks, inputs: Sequence[Values]) -> _Blocks:
        system = self.workspace.subsystem.system
        stored = {d: d.storage / self.step * (state[d] - inputs[0][d.block]) for d in system.densities}
        return {density: gain - balance_of(system, density, state).change for density, gain in stored.items()}


@dataclass(eq=False, kw_only=True)
class Rate(Solve):
    """dρ/dt at some densities. It takes their place among the unknowns."""

    def _solution(self, *inputs: Array) -> State:
        system, state = self.workspace.subsystem.system, super()._solution(*inputs)
        rates = rate_of_change(system, balances_at(system, state))
        return State(state.values | system.densities.split(rates))

    def _density_rows(self, state: State, unknowns: _Blocks, inputs: Sequence[Values]) -> _Blocks:
        system = self.workspace.subsystem.system
        return {d: d.graph.volumes * unknowns[d] - balance_of(system, d, state).change for d in system.densities}


@dataclass(eq=False, kw_only=True)
class Steady(Step):
    """A steady state is a fixed point of long steps, and so are its derivatives.

    Those steps pass on a change of the conserved sums, and damp all else. The input is the search's start.
    """

    search: Search

    def _state(self, unknowns: _Blocks, inputs: Sequence[Values]) -> State:
        return State(unknowns)

    def _solution(self, *inputs: Array) -> State:
        state, self.step = self.search(*inputs)
        return state

    def _at_rest(self, point: Point) -> Point:
        return point._replace(inputs=[self.workspace.subsystem.densities_in(point.result)])

    def equations(self, point: Point) -> Array:
        return super().equations(self._at_rest(point))

    def _relaxed(self, advance: Callable[[Array], Array], start: Array) -> Array:
        comm, vector, size = self.workspace.subsystem.system.comm, start, 0.0
        for _ in range(_MAX_RELAXATIONS):
            last, vector = vector, advance(vector)
            change = largest(comm, np.abs(vector - last), 0.0)
            size = max(size, largest(comm, np.abs([last, vector]), 0.0))
            if change <= _RELAXED * size:
                return vector
        raise ConvergenceError("This steady state has no derivative: it is at a bifurcation, or not isolated.")

    def tangent(self, point: Point, direction: Direction) -> Array:
        subsystem, derivatives = self.workspace.subsystem, self._derivatives(self._at_rest(point), False)
        forcing = direction.forcing + derivatives.jacobian.pushed(point.controls.pushed(direction.controls))

        def advance(change: Array) -> Array:
            given: dict[object, Array] = {self.workspace.inputs[0]: subsystem.densities_in(change)}
            return derivatives.solve(derivatives.jacobian.pushed(given) + forcing)

        result = self._relaxed(advance, subsystem.embedded(direction.inputs[0]))
        self.adjoint(point._replace(controls=Controls([])), subsystem.storage * result, {})  # for its check
        return result

    def adjoint(self, point: Point, seed: Array, gradients: dict[object, Array]) -> tuple[Sequence[Array], Array]:
        subsystem, derivatives = self.workspace.subsystem, self._derivatives(self._at_rest(point), True)
        weights, comm, old = np.zeros(len(seed)), subsystem.system.comm, self.workspace.inputs[0]
        by_old: list[Array] = []  # after each long step

        def advance(seed: Array) -> Array:
            weights[:] += (new := derivatives.solve(seed))
            by_old.append(derivatives.jacobian.pulled(new, [old])[old])
            return subsystem.embedded(by_old[-1])

        by_start = subsystem.densities_in(self._relaxed(advance, seed))
        initial = subsystem.densities_in(seed) + by_old[0]
        for density in subsystem.system.densities:
            first, last = (each[density.block] / (density.storage + TINY) for each in (initial, by_start))
            spread = (last - density.parts.spread(density.parts.minima(last))) * (density.storage > 0)
            if largest(comm, spread, 0.0) > _UNIFORM * largest(comm, np.abs(first), 0.0) and not density.is_constrained:
                raise InputError(
                    "This steady state is one of a family, so no equation gives its derivative. Use a Stepper."
                )
        point.controls.pull(derivatives.jacobian.pulled(weights), gradients)
        return [by_start], weights


class StepCheck(Linear):
    """A step's distance from the extrapolated past, which measures its error. A replay keeps the steps' lengths."""

    def __init__(
        self, new: Operation, blend: Sequence[tuple[float, Operation]], densities: Densities, most: float
    ) -> None:
        super().__init__([(0.0, new), *blend])
        self._densities, self._most = densities, most

    def value(self, *inputs: Array) -> Array:
        if self._densities.distance(inputs[0], super().value(*inputs)) > self._most:
            message = "At these controls the recorded steps miss the run's tolerance by far. Record the run again."
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return np.zeros(0)

    def tangent(self, point: Point, direction: Direction) -> Array:
        return np.zeros(0)
