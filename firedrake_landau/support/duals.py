"""Arrays that carry their own derivatives, so that one piece of code gives a residual and its Jacobian.

This is forward differentiation with sparse derivatives. Each entry of a ``Dual`` depends on a few unknowns:
``Columns`` say which, and an array beside them says how much. The columns depend only on the operations,
not on the values, so they are worked out once and the Jacobian keeps its pattern.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from .arrays import Array
from .recording import one_call

# NumPy's annotations know nothing of objects that take part in its functions, so to mypy a Dual is an array.
if TYPE_CHECKING:
    _ArrayLike = Array
else:
    _ArrayLike = NDArrayOperatorsMixin
# A plain array or a Dual. Both go through the same code.
Values: TypeAlias = Array


class Columns:
    """Entry i depends on the unknowns ``numbers[..., i]`` of ``space``.

    After a summation, entry i is a term of the sum with the global number ``rows[i]``, or of none if that is -1.
    """

    def __init__(self, space: object, numbers: Array, rows: Array | None = None) -> None:
        self.space, self.numbers, self.rows = space, numbers, rows
        self._derived: dict[Hashable, tuple[object, Columns]] = {}

    def moved(self, operation: object, move: Callable[[Array], Array]) -> "Columns":
        """The columns after an operation on the rows, which is known by an object that outlives one evaluation."""
        key = (operation.start, operation.stop) if isinstance(operation, slice) else id(operation)
        if key not in self._derived:
            self._derived[key] = operation, Columns(self.space, move(self.numbers).astype(self.numbers.dtype))
        return self._derived[key][1]

    def summed(self, rows: Array) -> "Columns":
        if id(rows) not in self._derived:
            self._derived[id(rows)] = rows, Columns(self.space, self.numbers, rows)
        return self._derived[id(rows)][1]


@dataclass(eq=False, repr=False)
class Dual(_ArrayLike):
    """``magnitude`` is what the value would be if nothing had cancelled on the way. It sets the round-off."""

    value: Array
    magnitude: Array
    derivatives: dict[Columns, Array]

    @classmethod
    def unknown(cls, value: Array, columns: Columns) -> "Dual":
        return cls(value, np.abs(value), {columns: np.ones(value.shape)})

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Values, **options: object) -> Values:  # type: ignore[override]
        if method != "__call__" or options:
            return NotImplemented
        values = [value_of(operand) for operand in operands]
        with np.errstate(all="ignore"):
            if function in _CHOICES:
                return _chosen(function(*values), _CHOICES[function](*values), *operands)
            result = function(*values)
            if result.dtype == bool:
                return result
            pairs = zip(_PARTIALS[function], operands)
            return chain(result, *((rule(*values, result), x) for rule, x in pairs if isinstance(x, Dual)))

    def __getitem__(self, index: Array | slice) -> "Dual":  # type: ignore[override]
        """An array of indices must be the same object at each evaluation."""

        def take(array: Array) -> Array:
            return array[..., index] if isinstance(index, slice) else array.take(index, -1)

        derivatives = {columns.moved(index, take): take(weights) for columns, weights in self.derivatives.items()}
        return Dual(take(self.value), take(self.magnitude), derivatives)

    def sent(self, operation: object, send: Callable[[Array], Array]) -> "Dual":
        """The result of a function that only copies rows, such as an exchange between ranks."""

        def move(array: Array) -> Array:
            return send(array.T).T

        derivatives = {columns.moved(operation, move): move(weights) for columns, weights in self.derivatives.items()}
        return Dual(send(self.value), send(self.magnitude), derivatives)

    def combined(self, indices: Array, factors: Array, is_empty: Array | bool = False) -> "Dual":
        """Entry i is the sum over j of ``factors[i, j] * self[indices[i, j]]``. Empty ones have the column -1."""

        def move(numbers: Array) -> Array:
            return np.where(is_empty, -1, numbers.take(indices.T, -1))

        def terms(array: Array, factors: Array = factors) -> Array:
            return factors.T * array.take(indices.T, -1)

        derivatives = {columns.moved(indices, move): terms(weights) for columns, weights in self.derivatives.items()}
        return Dual(np.add.reduce(terms(self.value)), np.add.reduce(terms(self.magnitude, abs(factors))), derivatives)

    def summed(self, rows: Array, add_up: Callable[[Array], Array]) -> "Dual":
        """The sums that ``add_up`` forms. They can still be added and scaled by numbers, but no more."""
        derivatives = {columns.summed(rows): weights for columns, weights in self.derivatives.items()}
        return Dual(add_up(self.value), add_up(self.magnitude), derivatives)


def value_of(values: Values) -> Array:
    return values.value if isinstance(values, Dual) else values


def rows_of(values: Values, indices: Array) -> Values:
    """``values[indices]``, which NumPy is slow to find for 32-bit indices."""
    return values[indices] if isinstance(values, Dual) else values.take(indices, 0)


def as_dual(values: Values) -> Dual:
    return values if isinstance(values, Dual) else Dual(values, np.abs(values), {})


def chain(value: Array, *terms: tuple[Array | float, Values]) -> Values:
    """The chain rule, df = Σ ∂f/∂xᵢ dxᵢ, from the value f and the pairs (∂f/∂xᵢ, xᵢ).

    The magnitude is the running error bound |f| + Σ |∂f/∂xᵢ| magnitude(xᵢ).
    """
    duals = [(partial, operand) for partial, operand in terms if isinstance(operand, Dual)]
    if not duals:
        return value
    magnitude = np.abs(value)
    derivatives: dict[Columns, Array] = {}
    with np.errstate(all="ignore"):
        for partial, operand in duals:
            is_unit = isinstance(partial, float) and abs(partial) == 1
            magnitude = magnitude + (operand.magnitude if is_unit else np.abs(partial) * operand.magnitude)
            for columns, weights in operand.derivatives.items():
                term = weights if is_unit and partial == 1 else partial * weights
                derivatives[columns] = derivatives[columns] + term if columns in derivatives else term
    return Dual(value, magnitude, derivatives)


def where(condition: Array, first: Any, second: Any) -> Values:
    """Unlike a product with a mask, this leaves out a branch's NaNs. A branch may also be a number."""
    value = np.where(condition, value_of(first), value_of(second))
    return _chosen(value, condition, first, second) if isinstance(first, Dual) or isinstance(second, Dual) else value


def _chosen(value: Array, condition: Array, first: Values, second: Values) -> Dual:
    left, right = as_dual(first), as_dual(second)
    derivatives = {
        columns: np.where(condition, left.derivatives.get(columns, 0.0), right.derivatives.get(columns, 0.0))
        for columns in left.derivatives | right.derivatives
    }
    return Dual(value, np.where(condition, left.magnitude, right.magnitude), derivatives)


def with_finite_derivatives(values: Values) -> Values:
    """Zero stands for a derivative that does not exist, like that of √ρ in vacuum. Newton's method then moves on."""
    if not isinstance(values, Dual):
        return values
    derivatives = {columns: finite_or(weights, 0.0) for columns, weights in values.derivatives.items()}
    return Dual(values.value, finite_or(values.magnitude, values.value), derivatives)


@one_call
def finite_or(values: Array, others: Array | float) -> Array:
    """The magnitudes of the others take the places of NaN and infinite values."""
    is_finite = np.isfinite(values)
    return values if np.count_nonzero(is_finite) == is_finite.size else np.where(is_finite, values, np.abs(others))


def partials(function: Callable[..., Values], *arguments: Array) -> tuple[list[Array], Array]:
    """The derivatives of a function that acts entry by entry, and its ``magnitude``."""
    keys = [Columns(None, np.empty(0)) for _ in arguments]
    result = as_dual(with_finite_derivatives(function(*map(Dual.unknown, arguments, keys))))
    return [result.derivatives.get(key, np.zeros(())) for key in keys], result.magnitude


_CHOICES = {np.maximum: np.greater_equal, np.minimum: np.less_equal}
# The derivative by each argument, from the arguments and the result.
_PARTIALS: dict[np.ufunc, tuple[Callable[..., Array | float], ...]] = {
    np.add: (lambda *_: 1.0, lambda *_: 1.0),
    np.subtract: (lambda *_: 1.0, lambda *_: -1.0),
    np.negative: (lambda *_: -1.0,),
    np.multiply: (lambda a, b, _: b, lambda a, b, _: a),
    np.divide: (lambda a, b, _: np.divide(1.0, b), lambda a, b, result: -result / b),
    np.power: (lambda a, b, _: b * a ** (b - 1.0), lambda a, b, result: result * np.log(a)),
    np.abs: (lambda x, _: np.where(x < 0, -1.0, 1.0),),
    np.sqrt: (lambda _, result: 0.5 / result,),
    np.exp: (lambda _, result: result,),
    np.log: (lambda x, _: 1 / x,),
    np.cos: (lambda x, _: -np.sin(x),),
    np.sin: (lambda x, _: np.cos(x),),
    np.tan: (lambda _, result: 1 + result**2,),
    np.cosh: (lambda x, _: np.sinh(x),),
    np.sinh: (lambda x, _: np.cosh(x),),
    np.tanh: (lambda x, _: np.cosh(x) ** -2,),
    np.arccos: (lambda x, _: -((1 - x**2) ** -0.5),),
    np.arcsin: (lambda x, _: (1 - x**2) ** -0.5,),
    np.arctan: (lambda x, _: 1 / (1 + x**2),),
    np.arctan2: (lambda y, x, _: x / (x**2 + y**2), lambda y, x, _: -y / (x**2 + y**2)),
    special.erf: (lambda x, _: 2 / np.sqrt(np.pi) * np.exp(-(x**2)),),
    special.jv: (lambda *_: 0.0, lambda order, x, _: one_call(special.jvp)(order, x)),
    special.yv: (lambda *_: 0.0, lambda order, x, _: one_call(special.yvp)(order, x)),
    special.iv: (lambda *_: 0.0, lambda order, x, _: one_call(special.ivp)(order, x)),
    special.kv: (lambda *_: 0.0, lambda order, x, _: one_call(special.kvp)(order, x)),
}
