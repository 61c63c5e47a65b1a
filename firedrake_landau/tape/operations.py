"""Operations on arrays, with their tangents and adjoints."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..support import Array
from .controls import Controls


class Point(NamedTuple):
    """Where an operation is differentiated."""

    result: Array
    inputs: Sequence[Array]
    controls: Controls


class Direction(NamedTuple):
    """Along what it is differentiated."""

    inputs: Sequence[Array]  # δx
    forcing: Array | float  # the change that single numbers make in its ``equations``
    controls: dict[object, Array]  # the changes of the other controls, by their storage


class Operation(ABC):
    """y = f(x, p), or the solution of F(y, x, p) = 0, for the results x of other operations and the model's data p.

    A change of single numbers among the data acts through ``equations``, which is f or F.
    """

    inputs: Sequence["Operation"]
    reads_data = False

    @abstractmethod
    def value(self, *inputs: Array) -> Array: ...

    def equations(self, point: Point) -> Array:
        return self.value(*point.inputs)

    @abstractmethod
    def tangent(self, point: Point, direction: Direction) -> Array:
        """δy, from δx and δp."""

    @abstractmethod
    def adjoint(self, point: Point, seed: Array, gradients: dict[object, Array]) -> tuple[Sequence[Array], Array]:
        """From dJ/dy: dJ/dx, and the derivative by the ``forcing``. Those by the controls add to ``gradients``."""


class Linear(Operation):
    """y = Σ weight × x[index]. An index is None if it takes all."""

    def __init__(
        self, terms: Sequence[tuple[Array | float, Operation]] = (), index: Array | slice | None = None
    ) -> None:
        self._weights, self.inputs, self._index = [weight for weight, _ in terms], [each for _, each in terms], index

    def value(self, *inputs: Array) -> Array:
        terms = [weight * values for weight, values in zip(self._weights, inputs)]
        return sum(terms[1:], terms[0]) if self._index is None else terms[0][self._index]

    def tangent(self, point: Point, direction: Direction) -> Array:
        return self.value(*direction.inputs)

    def adjoint(self, point: Point, seed: Array, gradients: dict[object, Array]) -> tuple[Sequence[Array], Array]:
        whole = seed
        if self._index is not None:
            whole = np.zeros(len(point.inputs[0]))
            whole[self._index] = seed
        return [weight * whole for weight in self._weights], seed


@dataclass(eq=False)
class LinearOperator(Operation):
    """One that holds no data but single numbers."""

    inputs: Sequence[Operation]
    apply: Callable[[Array], Array]
    transposed: Callable[[Array], Array]
    reads_data = True

    def value(self, *inputs: Array) -> Array:
        return self.apply(*inputs)

    def tangent(self, point: Point, direction: Direction) -> Array:
        return self.apply(*direction.inputs) + direction.forcing

    def adjoint(self, point: Point, seed: Array, gradients: dict[object, Array]) -> tuple[Sequence[Array], Array]:
        return [self.transposed(seed)], seed
