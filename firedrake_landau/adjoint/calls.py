"""Making the operations of one model."""

from collections.abc import Sequence
from functools import cached_property

import firedrake
import numpy as np
from ufl import classes

from ..discrete import Extrapolation, Rho, State, Subsystem, System
from ..expressions import terminals_of
from ..solvers import SolverOptions
from ..stepping.implicit import ImplicitSolver
from ..stepping.journal import BackwardEuler
from ..stepping.limiter import limited_densities
from ..support import Array, internals
from ..support.internals import Parameter
from ..tape.block import Program, Refusals, Shared, Variable, refusals_in
from ..tape.operations import Linear, Operation
from .limiting import Limiter
from .solves import Rate, Search, Solve, Steady, Step, Workspace

_BLOCK_BYTES = 2e8  # A run starts a new block once one holds so much on a rank.


def listed(rho: Rho) -> list[firedrake.Function]:
    return list(rho) if isinstance(rho, list | tuple) else [rho]


def data_of(system: System) -> list[Parameter]:
    """The ``Constant``s and ``Function``s that the model reads, apart from the time."""
    given = [each for term in system.algebraic for each in term.replaceable_data()]
    nodes = dict.fromkeys([*system.symbols.terminals, *terminals_of(*given)])
    return [node for node in nodes if not system.symbols.is_clock(node)]


def _refusals_of(system: System) -> Refusals:
    refusals: list[tuple[object, str]] = [each for term in system.terms for each in term.without_derivative()]
    for formula in system.symbols.formulas:
        refusals += [(node, name) for node, name in refusals_in(formula.expression) if node not in formula.variables]
        conditions = (node for node in internals.nodes_of(formula.expression) if isinstance(node, classes.Condition))
        for nodes in map(terminals_of, conditions):
            if any(map(system.symbols.is_clock, nodes)):
                refusals += [(node, "the time of a switch") for node in nodes if node not in formula.variables]
    return refusals


class Taping:
    """The blocks of one system. Replays have solvers of their own, and so leave a stepper's as they are."""

    def __init__(self, system: System, options: SolverOptions) -> None:
        self.system, self._options, self._shared = system, options, Shared(system.mesh)
        self._workspaces: dict[Subsystem, Workspace] = {}

    @cached_property
    def _refusals(self) -> Refusals:
        return _refusals_of(self.system)

    @cached_property
    def _solver(self) -> ImplicitSolver:
        return ImplicitSolver(self.system, self._options)

    @cached_property
    def _algebraic(self) -> Workspace:
        return Workspace(Subsystem(self.system, SolverOptions(), False, self.system.algebraic), self._solver)

    @cached_property
    def _everything(self) -> Workspace:
        return Workspace(Subsystem(self.system, SolverOptions(), True, self.system.algebraic), self._solver)

    def _for_steps(self, extrapolation: Extrapolation | None) -> Workspace:
        if (subsystem := self._solver.subsystem(extrapolation)) not in self._workspaces:
            self._workspaces[subsystem] = Workspace(subsystem, self._solver)
        return self._workspaces[subsystem]

    def program(self, refusals: Refusals = ()) -> Program:
        def replaceable() -> list[object]:
            return [each for term in self.system.algebraic for each in term.replaceable_data()]

        given, program = replaceable(), Program(self._shared, data_of(self.system), [*self._refusals, *refusals])
        if given and program.obstacle() is None:
            message = "a Field's DirichletBC has been given another value. Change its Function instead"
            program.obstacle = lambda: None if all(a is b for a, b in zip(given, replaceable())) else message
        return program

    def _densities_of(self, program: Program, solve: Solve, state: State | None) -> Operation:
        """It adds the solve, whose result that is."""
        subsystem = solve.workspace.subsystem
        if not subsystem.algebraic:
            return program.add(solve, state.densities if state else None)
        program.add(solve, subsystem.unknowns.join(state.values) if state else None)
        taken = Linear([(1.0, solve)], subsystem.densities_in(np.arange(subsystem.layout.size)))
        return program.add(taken, state.densities if state else None)

    def close(
        self,
        program: Program,
        densities: Operation,
        rho: Rho,
        others: Sequence[tuple[Operation, Sequence[Variable]]] = (),
    ) -> None:
        """With the user's densities and fields as outputs."""
        outputs = [(densities, listed(rho)), *others]
        if fields := [term.unknown for term in self.system.algebraic if term.unknown.function is not None]:
            solve = program.add(Solve(inputs=[densities], workspace=self._algebraic, times=self.system.clocks()), None)
            for field in fields:
                nodes = program.add(Linear([(1.0, solve)], self._algebraic.subsystem.unknowns.blocks[field]), None)
                outputs.append((nodes, [field.function]))
        program.close(outputs)

    def rate(self, rho: Rho, densities: Array, result: Rho) -> None:
        program = self.program()
        rate = Rate(
            inputs=[program.input(listed(rho), densities)], workspace=self._everything, times=self.system.clocks()
        )
        program.close([(self._densities_of(program, rate, None), listed(result))])

    def steady(self, program: Program, start: Operation, search: Search, state: State, step: float) -> Operation:
        """The search has found this state and step."""
        workspace, times = self._for_steps(None), self.system.clocks()
        solve = Steady(inputs=[start], workspace=workspace, times=times, step=step, implicit_share=1.0, search=search)
        return self._densities_of(program, solve, state)

    def step(self, program: Program, inputs: Sequence[Operation], origin: BackwardEuler) -> Operation:
        workspace, share = self._for_steps(origin.extrapolation), origin.extrapolation.implicit_share
        solve = Step(inputs=inputs, workspace=workspace, times=origin.times, step=origin.step, implicit_share=share)
        return self._densities_of(program, solve, origin.state)

    def limiter(self, given: Operation, weighting: str) -> Limiter:
        densities = self.system.densities
        blocks = [(d.graph, d.block, d.storage > 0) for d in densities if not d.is_number]
        return Limiter([given], lambda values: limited_densities(densities, values, weighting)[0], blocks, weighting)

    def is_full(self, program: Program) -> bool:
        size = self.system.densities.layout.global_size / self.system.comm.size
        return len(program.results) * size * np.dtype(float).itemsize > _BLOCK_BYTES
