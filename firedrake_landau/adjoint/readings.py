"""A stepper's diagnostics have no derivative, and say so if a functional holds one."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Concatenate, ParamSpec, Protocol, TypeVar, cast

import firedrake
from pyadjoint import AdjFloat, annotate_tape, stop_annotating

from ..discrete import Rho, System
from ..expressions import terminals_of
from ..tape.opaque import Opaque
from .calls import data_of, listed


class _Stepper(Protocol):
    rho: Rho
    system: System


_Self = TypeVar("_Self", bound=_Stepper)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def opaque(system: System, rho: Rho, name: str, others: Sequence[object] = ()) -> Opaque:
    """A block that depends on all that this model reads, and on the others."""
    tensors = [node for term in system.terms for node, _ in term.without_derivative()]
    return Opaque(system.comm, [*listed(rho), *data_of(system), *tensors, *others], name)


def without_derivative(
    method: Callable[Concatenate[_Self, _Arguments], _Result],
) -> Callable[Concatenate[_Self, _Arguments], _Result]:
    @wraps(method)
    def call(stepper: _Self, /, *arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if not annotate_tape():
            return method(stepper, *arguments, **options)
        with stop_annotating():
            result = method(stepper, *arguments, **options)
        name = f"Stepper.{method.__name__}. Write the functional with assemble"
        expressions = (each for each in (*arguments, *options.values()) if hasattr(each, "ufl_shape"))
        block = opaque(stepper.system, stepper.rho, name, terminals_of(*expressions))
        block.close([output := result if isinstance(result, firedrake.Function) else AdjFloat(result)])
        return cast(_Result, output)

    return call
