"""Interaction kernels W. Their parameters may be numbers or ``Constant``s, which stay live."""

import numbers
from collections.abc import Callable
from typing import Any

import ufl

from .errors import InputError
from .expressions import as_expression
from .interaction.green import fundamental_solution

__all__ = ["Gaussian", "Kernel", "MaierSaupe", "Morse", "Newtonian", "PowerLaw"]


class Kernel:
    """W as UFL of the difference vector: ``Kernel(lambda z: exp(-dot(z, z)))``.

    It may have an integrable singularity at zero. On a periodic mesh ``z = x - y`` is the difference to the
    nearest image. Unless ``symmetric`` is False, W(z) must equal W(-z).
    """

    symmetric = True

    def __init__(self, function: Callable[[Any], Any], *, symmetric: bool = True) -> None:
        if not callable(function) or isinstance(function, ufl.classes.Expr):
            raise InputError("A kernel is a Python function that returns UFL, such as lambda z: exp(-dot(z, z)).")
        self._function, self.symmetric = function, symmetric

    @staticmethod
    def between(function: Callable[[Any, Any], Any], *, symmetric: bool = True) -> "Kernel":
        """A kernel of two points, of which y is the source: ``Kernel.between(lambda x, y: -dot(x, y))``."""
        return _Between(function, symmetric=symmetric)  # type: ignore[arg-type]

    def expression(self, x: Any, y: Any, z: Any, periods: dict[int, float]) -> Any:
        """W for the symbols ``x``, ``y`` and ``z = x - y``; ``periods`` maps axes to their lengths."""
        return self._function(z)


class _Between(Kernel):
    def expression(self, x: Any, y: Any, z: Any, periods: dict[int, float]) -> Any:
        return self._function(x, y)  # type: ignore[call-arg]


class _Shells(_Between):
    """The Newtonian kernel on a solid of revolution."""


class _Derived(Kernel):
    """Another kernel with some ``Constant``s replaced, and perhaps with x and y exchanged."""

    def __init__(self, kernel: Kernel, replacements: dict[Any, Any], is_reflected: bool = False) -> None:
        self._kernel, self._replacements, self._is_reflected = kernel, replacements, is_reflected
        self.symmetric = kernel.symmetric

    def expression(self, x: Any, y: Any, z: Any, periods: dict[int, float]) -> Any:
        arguments = (y, x, -z) if self._is_reflected else (x, y, z)
        return ufl.replace(ufl.as_ufl(self._kernel.expression(*arguments, periods)), self._replacements)


def _length(value: Any, name: str) -> Any:
    if isinstance(value, numbers.Real) and not float(value) > 0:
        raise InputError(f"{name} must be positive, not {value}.")
    return as_expression(value, name)


class Newtonian(Kernel):
    """``strength`` times |z|/2, log|z|/2π or -1/(4π|z|), by the dimension of the surrounding space.

    Positive strength attracts. On a periodic mesh this is the periodic Green's function.
    """

    def __init__(self, strength: Any = 1.0) -> None:
        self._strength = as_expression(strength, "strength")

    def expression(self, x: Any, y: Any, z: Any, periods: dict[int, float]) -> Any:
        return self._strength * fundamental_solution(z, periods)

    def averaged_over_shells(self, is_spherical: bool) -> Kernel:
        """Between two spheres, two cylinders, or two rings about one axis."""

        def between(x: Any, y: Any) -> Any:
            if len(x) == 1:
                outer = ufl.max_value(abs(x[0]), abs(y[0]))
                return -1 / (4 * ufl.pi * outer) if is_spherical else ufl.ln(outer) / (2 * ufl.pi)
            # The elliptic integral, as the arithmetic-geometric mean of the least and the greatest distance.
            near, far = (ufl.sqrt((x[0] + sign * y[0]) ** 2 + (x[1] - y[1]) ** 2) for sign in (-1, 1))
            for _ in range(6):
                near, far = ufl.sqrt(near * far), (near + far) / 2
            return -1 / (4 * ufl.pi * near)

        return _Shells(lambda x, y: self._strength * between(x, y))  # type: ignore[misc,arg-type]


class Gaussian(Kernel):
    """``-strength * exp(-|z|² / (2 width²))``. Positive strength attracts."""

    def __init__(self, strength: Any = 1.0, width: Any = 1.0) -> None:
        strength, width = as_expression(strength, "strength"), _length(width, "width")
        super().__init__(lambda z: -strength * ufl.exp(-ufl.dot(z, z) / (2 * width**2)))


class Morse(Kernel):
    """``repulsion * exp(-|z| / repulsion_length) - attraction * exp(-|z| / attraction_length)``."""

    def __init__(
        self, attraction: Any = 1.0, attraction_length: Any = 1.0, repulsion: Any = 0.0, repulsion_length: Any = 1.0
    ) -> None:
        terms = [
            (-as_expression(attraction, "attraction"), _length(attraction_length, "attraction_length")),
            (as_expression(repulsion, "repulsion"), _length(repulsion_length, "repulsion_length")),
        ]
        super().__init__(lambda z: sum(size * ufl.exp(-ufl.sqrt(ufl.dot(z, z)) / length) for size, length in terms))


class PowerLaw(Kernel):
    """``strength * (|z|^a / a - |z|^b / b)`` for ``a = exponent`` and ``b = repulsive_exponent``.

    The second term is optional, and an exponent of zero means log|z|.
    """

    def __init__(self, exponent: Any, strength: Any = 1.0, repulsive_exponent: Any = None) -> None:
        strength = as_expression(strength, "strength")
        terms = [(1, as_expression(exponent, "exponent"))]
        if repulsive_exponent is not None:
            terms.append((-1, as_expression(repulsive_exponent, "repulsive_exponent")))
        super().__init__(lambda z: strength * sum(sign * _power(ufl.dot(z, z), power) for sign, power in terms))


def _power(squared: Any, exponent: Any) -> Any:
    logarithm = ufl.ln(squared) / 2
    if isinstance(exponent, ufl.classes.Zero):
        return logarithm
    power = squared ** (exponent / 2) / exponent
    is_number = isinstance(exponent, ufl.classes.ScalarValue)
    return power if is_number else ufl.conditional(ufl.eq(exponent, 0), logarithm, power)


class MaierSaupe(Kernel):
    """``strength * sin²`` of the angle between two directions.

    On an interval the coordinate is the angle. Elsewhere a point stands for its direction from the origin.
    """

    def __init__(self, strength: Any = 1.0) -> None:
        self._strength = as_expression(strength, "strength")

    def expression(self, x: Any, y: Any, z: Any, periods: dict[int, float]) -> Any:
        if len(z) == 1:
            return self._strength * ufl.sin(z[0]) ** 2
        return self._strength * (1 - ufl.dot(x, y) ** 2 / (ufl.dot(x, x) * ufl.dot(y, y)))
