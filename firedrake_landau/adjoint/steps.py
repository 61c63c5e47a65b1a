"""From a stepper's journal to blocks on the tape."""

from collections.abc import Sequence
from functools import partial

import firedrake
import numpy as np
from pyadjoint import get_working_tape

from ..discrete import Extrapolation, Rho
from ..stepping.control import Advance
from ..stepping.journal import Combination, Limiting, Origin
from ..stepping.levels import TimeLevels
from ..support import Array
from ..support.internals import Parameter
from ..tape.block import Program, Vector
from ..tape.operations import Linear, Operation
from .calls import Taping, data_of, listed
from .solves import StepCheck

_FAR = 30  # A replayed step misses the tolerance by far if it errs so many times as much.


class Steps:
    """A stepper's accepted steps. They join one block until the user's code may next see the densities."""

    def __init__(self, taping: Taping, rho: Rho, clock: Sequence[Parameter], reads_past: bool) -> None:
        self.taping, self._rho, self._clock, self._reads_past = taping, rho, clock, reads_past
        self.program: Program | None = None
        self._reads_dt = any(node is each for node in data_of(taping.system) for each in clock)
        self._operations: dict[int, tuple[Array, Operation]] = {}  # by the identities of the time levels
        self._vectors: dict[int, Vector] = {}  # those that the last block left
        self._left: list[object] = []  # the tape, and the block variables of the densities

    def begin(self, levels: TimeLevels) -> None:
        if self.program is not None:
            return
        functions, self._times = listed(self._rho), self.taping.system.clocks()
        program = self.program = self.taping.program([(each, "t or dt") for each in self._clock])
        self._levels = levels
        self._operations = {id(levels.densities): (levels.densities, program.input(functions, levels.densities))}
        if self._left != [get_working_tape(), *(function.block_variable for function in functions)]:
            self._vectors = {}
            name = "densities that follow steps which the tape has not seen. Make a new Stepper"
            program.refuse([(function, name) for function in functions if levels.past and self._reads_past])
        for past, _ in levels.past:
            self._operations[id(past)] = past, program.input([self._vectors.get(id(past)) or Vector(past)], past)

    def _operation(self, densities: Array, entries: dict[int, tuple[Array, Origin]]) -> Operation:
        """That which gives this vector. It is added to the block, with all that it needs."""
        assert self.program is not None
        program, find = self.program, partial(self._operation, entries=entries)
        if id(densities) in self._operations:
            return self._operations[id(densities)][1]
        if (origin := entries.get(id(densities), (None, None))[1]) is None:
            operation = self._unknown(densities)
        elif isinstance(origin, Combination):
            operation = program.add(Linear([(weight, find(each)) for weight, each in origin.blend]), densities)
        elif isinstance(origin, Limiting):
            operation = program.add(self.taping.limiter(find(origin.given), origin.weighting), densities)
        else:
            blend, _, iterate = origin.extrapolation
            terms = [(weight, find(each)) for weight, each in blend]
            explicit = terms[0][1] if len(terms) == 1 else program.add(Linear(terms), None)
            inputs = [find(origin.old), explicit, *([] if iterate is None else [find(iterate)])]
            operation = self.taping.step(program, inputs, origin)
        self._operations[id(densities)] = densities, operation
        return operation

    def _unknown(self, densities: Array) -> Operation:
        assert self.program is not None
        self.program.obstacle = lambda: "ForwardEuler is not recorded. Use an implicit scheme"
        return self.program.add(Linear(), densities)

    def add(
        self, advance: Advance, levels: TimeLevels, entries: dict[int, tuple[Array, Origin]], tolerance: float | None
    ) -> None:
        """The step has led to these levels."""
        assert self.program is not None
        new, densities = self._operation(levels.densities, entries), self.taping.system.densities
        if tolerance and advance.levels.past:
            blend = advance.levels.blend(advance.dt, advance.step.order or 2)
            error = densities.distance(levels.densities, Extrapolation(blend).profiles())
            terms = [(weight, self._operation(each, entries)) for weight, each in blend]
            self.program.add(StepCheck(new, terms, densities, _FAR * max(error, tolerance)), np.zeros(0))
        self._times = self.taping.system.clocks()
        self._levels, kept = levels, [levels.densities, *(past for past, _ in levels.past)]
        self._operations = {id(each): self._operations.get(id(each)) or (each, self._unknown(each)) for each in kept}
        if self.taping.is_full(self.program) or self._reads_dt:
            self.flush()

    def flush(self) -> None:
        if (program := self.program) is None:
            return
        self.program, levels = None, self._levels
        self._vectors = {id(past): Vector(past) for past, _ in levels.past}
        others = [(self._operations[key][1], [vector]) for key, vector in self._vectors.items()]
        self.taping.system.set_clocks(self._times)  # A failed step may have moved them.
        self.taping.close(program, self._operations[id(levels.densities)][1], self._rho, others)
        for each in (each for each in self._clock if isinstance(each, firedrake.Function)):
            each.create_block_variable()  # A run has written it.
        self._left = [get_working_tape(), *(function.block_variable for function in listed(self._rho))]
