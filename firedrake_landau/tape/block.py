"""A block of the tape: operations that lead from some functions to others, and read the model's data."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NoReturn, TypeAlias

import firedrake
import numpy as np
from pyadjoint import Block, OverloadedType, get_working_tape, no_annotations
from pyadjoint.block_variable import BlockVariable
from ufl import classes
from ufl.core.expr import Expr

from ..errors import InputError
from ..expressions import is_parameter, terminals_of
from ..support import Array, Comm, anywhere, internals, total
from ..support.internals import Mesh, Parameter
from ..support.parallel import gather_all
from .controls import Controls
from .numbers import Number
from .operations import Direction, Linear, Operation, Point

_KEPT_BYTES = 1e9  # Beyond so much on a rank, the oldest blocks forget their inner results, and recompute them.

Refusals = Sequence[tuple[object, str]]  # what has no derivative, and its name


def refusals_in(expression: Expr) -> Refusals:
    """Where only single numbers have derivatives."""
    names = {classes.Condition: "a condition", classes.BaseFormOperator: "interpolate() or an external operator"}
    nodes = internals.nodes_of(expression)
    return [
        (function, f"a Function within {name}")
        for kind, name in names.items()
        for function in terminals_of(*(node for node in nodes if isinstance(node, kind)))
        if not is_parameter(function)
    ]


class Vector(OverloadedType):
    """An array on the tape, such as an earlier time level."""

    def __init__(self, values: Array) -> None:
        super().__init__()
        self.values = values

    def _ad_create_checkpoint(self) -> "Vector":
        return Vector(self.values)

    def _ad_restore_at_checkpoint(self, checkpoint: "Vector") -> "Vector":
        return checkpoint


Variable: TypeAlias = firedrake.Function | Vector


def _is_number(space: firedrake.FunctionSpace) -> bool:
    return space.ufl_element().family() == "Real"


def flat(variable: Variable | firedrake.Cofunction | Array) -> Array:
    """This rank's values. Those of the Real space count on the first rank alone."""
    if isinstance(variable, np.ndarray | Vector):
        return getattr(variable, "values", variable)
    parts = zip(variable.function_space(), variable.dat)
    return np.concatenate(
        [dat.data_ro.ravel()[: 0 if _is_number(space) and space.comm.rank else None] for space, dat in parts]
    )


def like(variable: Variable, values: Array | float, is_dual: bool = False) -> Variable | firedrake.Cofunction | Array:
    """A new one with these values."""
    values = np.zeros(len(flat(variable))) + values
    if isinstance(variable, Vector):
        return values
    spaces, start = variable.function_space(), 0
    result = firedrake.Cofunction(spaces.dual()) if is_dual else firedrake.Function(spaces)
    for space, dat in zip(spaces, result.dat):
        part = values[start : start + dat.data_ro.size * (not (_is_number(space) and space.comm.rank))]
        dat.data_wo[...] = (gather_all(space.comm, part) if _is_number(space) else part).reshape(dat.data_ro.shape)
        start += len(part)
    return result


def _differ(comm: Comm, left: Variable, right: Variable) -> bool:
    return anywhere(comm, not np.array_equal(flat(left), flat(right), equal_nan=True))


def has_changed(comm: Comm, variable: BlockVariable, recorded: object) -> bool:
    """Whether a replay has given it another value."""
    if isinstance(recorded, firedrake.Function):
        return _differ(comm, variable.saved_output, recorded)
    return variable.saved_output != recorded if isinstance(recorded, float) else variable.is_control


def _values(parameter: Parameter) -> list[Array]:
    return [dat.data_ro.copy() for dat in parameter.dat]


class Shared:
    """What the blocks of one model have in common."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self._kept = mesh, deque[tuple["Program", int]]()
        self._controls: dict[tuple[object, ...], Controls] = {}
        self._numbers: dict[tuple[object, int], Number] = {}

    def controls(self, functions: Sequence[firedrake.Function]) -> Controls:
        return self._controls.setdefault(tuple(function.dat for function in functions), Controls(functions))

    def numbers(self, function: firedrake.Function) -> list[Number]:
        indices = range(function.dat.data_ro.size)
        return [self._numbers.setdefault((function.dat, i), Number(self.mesh.comm, function, i)) for i in indices]

    def keep(self, program: "Program") -> None:
        """All ranks must decide alike, so it goes by the mean size."""
        if all(known is not program for known, _ in self._kept):
            size = total(self.mesh.comm, sum(values.nbytes for values in program.results.values()))
            self._kept.append((program, size // self.mesh.comm.size))
        while sum(size for _, size in self._kept) > _KEPT_BYTES and len(self._kept) > 1:
            self._kept.popleft()[0].results.clear()


class Program(Block):
    """It is made before its inputs are overwritten, and is put on the tape by ``close``.

    The ``data`` are the ``Function``s and ``Constant``s that its operations read. While it is evaluated again, they
    hold the tape's values.
    """

    def __init__(self, shared: Shared, data: Sequence[Parameter] = (), refusals: Refusals = ()) -> None:
        super().__init__()
        self._shared, self._comm = shared, shared.mesh.comm
        self.operations: list[Operation] = []
        self.results: dict[Operation, Array] = {}
        self.obstacle: Callable[[], str | None] = lambda: None  # why it cannot be replayed or differentiated at all
        self._inputs: dict[Operation, list[BlockVariable]] = {}
        self._sources: dict[BlockVariable, tuple[Operation, slice]] = {}  # of the outputs
        self._constants = {each: _values(each) for each in data if isinstance(each, firedrake.Constant)}
        self._refused: list[tuple[BlockVariable, object, str]] = []  # with the recorded values
        self._data = {each: self._depend(each) for each in data if isinstance(each, firedrake.Function)}
        constants = [(each, "a Constant. Use a Function of the Real space") for each in self._constants]
        self.refuse([(shared.mesh, "the mesh's shape"), *refusals, *constants])

    def _depend(self, variable: Variable) -> BlockVariable:
        if isinstance(variable, firedrake.Function) and internals.is_component(variable):
            self.obstacle = lambda: "the tape does not link u.sub(i) to a vector u. Write u[i], or use a mixed space"
        if _differ(self._comm, variable.block_variable.saved_output, variable):
            self.refuse([(variable, "a Function that was changed unseen by the tape. Use assign or interpolate")])
            variable.create_block_variable()
        self.add_dependency(variable, no_duplicates=True)
        return variable.block_variable

    def refuse(self, refusals: Refusals) -> None:
        for variable, name in refusals:
            if isinstance(variable, OverloadedType):
                self.add_dependency(variable, no_duplicates=True)
                saved = None if isinstance(variable, firedrake.MeshGeometry) else variable.block_variable.saved_output
                self._refused.append((variable.block_variable, saved, name))

    def input(self, variables: Sequence[Variable], values: Array) -> Operation:
        """These have those values, one after the other."""
        operation = Linear()
        self._inputs[operation], self.results[operation] = [self._depend(variable) for variable in variables], values
        return operation

    def add(self, operation: Operation, result: Array | None) -> Operation:
        """Without a result, it is computed if that is needed."""
        self.operations.append(operation)
        if result is not None:
            self.results[operation] = result
        return operation

    def close(self, outputs: Sequence[tuple[Operation, Sequence[Variable]]]) -> None:
        """Each operation's result is now in its variables, one after the other."""
        get_working_tape().add_block(self)
        for operation, variables in outputs:
            ends = np.cumsum([0, *(len(flat(variable)) for variable in variables)])
            for variable, start, stop in zip(variables, ends, ends[1:]):
                self.add_output(output := variable.create_block_variable())
                self._sources[output] = operation, slice(start, stop)
                output.save_output()  # The next block can then tell if it has been written to.
        self._shared.keep(self)

    @contextmanager
    def _at_saved_data(self) -> Iterator[None]:
        if obstacle := self.obstacle():
            raise InputError(f"This call cannot be replayed or differentiated: {obstacle}.")
        wanted = self._constants | {each: _values(saved.saved_output) for each, saved in self._data.items()}
        present = {each: _values(each) for each in wanted}
        try:
            internals.write_parts(wanted)
            yield
        finally:
            internals.write_parts(present)

    def _compute(self) -> None:
        for operation, variables in self._inputs.items():
            if operation not in self.results:
                self.results[operation] = np.concatenate([flat(variable.saved_output) for variable in variables])
        for operation in self.operations:
            if operation not in self.results:
                self.results[operation] = operation.value(*(self.results[each] for each in operation.inputs))
        self._shared.keep(self)

    def _refuse_active(self, is_active: Callable[[BlockVariable], bool]) -> None:
        for variable, recorded, name in self._refused:
            if is_active(variable) or has_changed(self._comm, variable, recorded):
                raise InputError(f"There is no derivative by {name}.")

    def recompute(self, markings: bool = False) -> None:
        if all(output.is_control for output in self.get_outputs()):
            return
        self._refuse_active(lambda _: False)
        self.results.clear()
        with self._at_saved_data():
            self._compute()
        for output, (operation, block) in self._sources.items():
            values = self.results[operation][block]  # A control ignores a new checkpoint.
            output.checkpoint = Vector(values) if isinstance(output.output, Vector) else like(output.output, values)

    def _active(
        self, is_active: Callable[[BlockVariable], bool]
    ) -> tuple[list[firedrake.Function], list[Number], Controls]:
        """The data that are differentiated by; and their parts, as single numbers and as other controls."""
        self._refuse_active(is_active)
        functions = [function for function, variable in self._data.items() if is_active(variable)]
        parts = list({part.dat: part for function in functions for part in function.subfunctions}.values())
        numbers = [n for part in parts if _is_number(part.function_space()) for n in self._shared.numbers(part)]
        return functions, numbers, self._shared.controls([p for p in parts if not _is_number(p.function_space())])

    def _point(self, operation: Operation, controls: Controls) -> Point:
        return Point(self.results[operation], [self.results[each] for each in operation.inputs], controls)

    def _weighed(self, weights: Mapping[Operation, Array], controls: Controls) -> Array:
        return np.array(
            [each @ operation.equations(self._point(operation, controls)) for operation, each in weights.items()]
        )

    @no_annotations
    def evaluate_adj(self, markings: bool = False) -> None:
        def is_active(variable: BlockVariable) -> bool:
            return variable.is_control_dependent or not markings

        given = {output: source for output, source in self._sources.items() if output.adj_value is not None}
        if not (given and any(map(is_active, self.get_dependencies()))):
            return
        # Without controls, all that has a derivative gets one.
        left_out = [] if markings else [variable for variable, *_ in self._refused]
        functions, numbers, controls = self._active(lambda variable: is_active(variable) and variable not in left_out)
        gradients = {dat: np.zeros(dat.data_ro.size) for function in functions for dat in function.dat}
        seeds: dict[Operation, Array] = {}
        weights: dict[Operation, Array] = {}
        with self._at_saved_data():
            self._compute()
            for output, (operation, block) in given.items():
                seeds.setdefault(operation, np.zeros(len(self.results[operation])))[block] += flat(output.adj_value)
            for operation in (each for each in reversed(self.operations) if each in seeds):
                by_inputs, weight = operation.adjoint(self._point(operation, controls), seeds.pop(operation), gradients)
                weights |= {operation: weight} if operation.reads_data and numbers else {}
                for each, seed in zip(operation.inputs, by_inputs):
                    seeds[each] = seeds[each] + seed if each in seeds else seed
            for number in numbers:
                gradients[number.dat][number.index] = number.derivative(partial(self._weighed, weights, controls)).sum()
        for function in functions:
            dual = firedrake.Cofunction(function.function_space().dual())
            for space, dat, target in zip(function.function_space(), function.dat, dual.dat):
                gradient = total(self._comm, gradients[dat]) if _is_number(space) else gradients[dat]
                target.data_wo[...] = gradient.reshape(target.data_ro.shape)
                gradients[dat] = np.zeros_like(gradient)  # Another function may share it.
            self._data[function].add_adj_output(dual)
        for operation, variables in self._inputs.items():
            ends = np.cumsum([len(flat(variable.output)) for variable in variables])
            for variable, seed in zip(variables, np.split(seeds[operation], ends)) if operation in seeds else ():
                if is_active(variable):
                    variable.add_adj_output(like(variable.output, seed, is_dual=True))

    @no_annotations
    def evaluate_tlm(self, markings: bool = False) -> None:
        def is_active(variable: BlockVariable) -> bool:
            return variable.tlm_value is not None

        def change_of(variable: BlockVariable) -> Array:
            return flat(variable.tlm_value) if is_active(variable) else np.zeros(len(flat(variable.output)))

        if not any(map(is_active, self.get_dependencies())):
            return
        functions, numbers, controls = self._active(is_active)
        given = ((function.dat, self._data[function].tlm_value.dat) for function in functions)
        of_data = {dat: change.data_ro.ravel() for dats in given for dat, change in zip(*dats)}
        changes = {
            operation: np.concatenate(list(map(change_of, variables))) for operation, variables in self._inputs.items()
        }
        with self._at_saved_data():
            self._compute()
            points = {operation: self._point(operation, controls) for operation in self.operations}
            readers = [operation for operation in self.operations if operation.reads_data]
            ends = np.cumsum([len(self.results[operation]) for operation in readers], dtype=int)
            forcing = np.zeros(ends[-1] if readers else 0)
            for number in numbers if readers else ():
                derivative = number.derivative(
                    lambda: np.concatenate([each.equations(points[each]) for each in readers])
                )
                forcing += of_data[number.dat][number.index] * derivative
            forcings = dict(zip(readers, np.split(forcing, ends)))
            for operation, point in points.items():
                inputs = [changes[each] for each in operation.inputs]
                changes[operation] = operation.tangent(point, Direction(inputs, forcings.get(operation, 0.0), of_data))
        for output, (operation, block) in self._sources.items():
            output.add_tlm_output(like(output.output, changes[operation][block]))

    def evaluate_hessian_component(self, *_: object) -> NoReturn:
        raise InputError("There are no Hessians of a run, a steady state or an operator. Use a quasi-Newton method.")

    def __str__(self) -> str:
        return "firedrake_landau"
