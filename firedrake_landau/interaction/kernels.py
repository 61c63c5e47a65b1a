"""The interaction kernels W, as UFL. Users import them from ``firedrake_landau.kernels``."""

import numbers
from collections.abc import Callable

import ufl
from ufl.core.expr import Expr

from ..errors import InputError
from ..expressions.symbolic import Coefficient, as_expression
from .green import Periods, fundamental_solution

_AGM_STEPS = 6  # The arithmetic-geometric mean converges quadratically, so few are needed even for close rings.


class Kernel:
    """An interaction kernel W(z), a function of the difference z = x − y, for (W∗ρ)(x) = ∫ W(x − y) ρ(y) dy.

    It may have an integrable singularity at zero. On a periodic mesh z is the difference to the nearest image.

    Parameters
    ----------
    function
        Maps the UFL vector z, which is a vector in 1D too, to a UFL scalar. It may use ``Constant``s.
    symmetric
        Whether W(z) = W(−z), which is then checked.

    Examples
    --------
    >>> Kernel(lambda z: exp(-dot(z, z)))
    """

    symmetric = True

    def __init__(self, function: Callable[[Expr], Coefficient], *, symmetric: bool = True) -> None:
        if not callable(function) or isinstance(function, Expr):
            raise InputError("A kernel is a Python function that returns UFL, such as lambda z: exp(-dot(z, z)).")
        self._function, self.symmetric = function, symmetric

    @staticmethod
    def between(function: Callable[[Expr, Expr], Coefficient], *, symmetric: bool = True) -> "Kernel":
        """A kernel of two points, for (W∗ρ)(x) = ∫ W(x, y) ρ(y) dy.

        Parameters
        ----------
        function
            Maps the UFL vectors x and y to a UFL scalar.
        symmetric
            Whether W(x, y) = W(y, x), which is then checked.

        Examples
        --------
        >>> Kernel.between(lambda x, y: -dot(x, y))
        """
        return _Between(function, symmetric=symmetric)  # type: ignore[arg-type]

    def expression(self, x: Expr, y: Expr, z: Expr, periods: Periods) -> Expr:
        """W for the symbols ``x``, ``y`` and ``z = x - y``; ``periods`` maps axes to their lengths."""
        return self._function(z)


class _Between(Kernel):
    def expression(self, x: Expr, y: Expr, z: Expr, periods: Periods) -> Expr:
        return self._function(x, y)  # type: ignore[call-arg]


class Shells(_Between):
    """The Newtonian kernel on a solid of revolution."""


class Derived(Kernel):
    """Another kernel with some ``Constant``s replaced, and perhaps with x and y exchanged."""

    def __init__(self, kernel: Kernel, replacements: dict[Expr, Expr], is_reflected: bool = False) -> None:
        self._kernel, self._replacements, self._is_reflected = kernel, replacements, is_reflected
        self.symmetric = kernel.symmetric

    def expression(self, x: Expr, y: Expr, z: Expr, periods: Periods) -> Expr:
        arguments = (y, x, -z) if self._is_reflected else (x, y, z)
        return ufl.replace(ufl.as_ufl(self._kernel.expression(*arguments, periods)), self._replacements)


def _length(value: Coefficient, name: str) -> Expr:
    if isinstance(value, numbers.Real) and not float(value) > 0:
        raise InputError(f"{name} must be positive, not {value}.")
    return as_expression(value, name)


class Newtonian(Kernel):
    """W = strength × |z|/2, log|z|/2π or −1/(4π|z|), by the dimension of the surrounding space.

    This solves ΔW = strength × δ. On a periodic mesh it is the periodic Green's function.

    Parameters
    ----------
    strength
        A number or a ``Constant``. Positive strength attracts.

    Examples
    --------
    >>> keller_segel = Model(interaction=Newtonian(8.0))
    """

    def __init__(self, strength: Coefficient = 1.0) -> None:
        self._strength = as_expression(strength, "strength")

    def expression(self, x: Expr, y: Expr, z: Expr, periods: Periods) -> Expr:
        return self._strength * fundamental_solution(z, periods)

    def averaged_over_shells(self, is_spherical: bool) -> Kernel:
        """The mean of W between two spheres, two cylinders, or two rings about one axis.

        For radii r and s the first two are −1/(4π max(r, s)) and log max(r, s)/2π. For rings it is Gauss's form of
        the elliptic integral, −1/(4π M), with M the arithmetic-geometric mean of the least and greatest distance.
        """

        def between(x: Expr, y: Expr) -> Expr:
            if len(x) == 1:
                outer = ufl.max_value(abs(x[0]), abs(y[0]))
                return -1 / (4 * ufl.pi * outer) if is_spherical else ufl.ln(outer) / (2 * ufl.pi)
            near, far = (ufl.sqrt((x[0] + sign * y[0]) ** 2 + (x[1] - y[1]) ** 2) for sign in (-1, 1))
            for _ in range(_AGM_STEPS):
                near, far = ufl.sqrt(near * far), (near + far) / 2
            return -1 / (4 * ufl.pi * near)

        return Shells(lambda x, y: self._strength * between(x, y))  # type: ignore[misc,arg-type]


class Gaussian(Kernel):
    """W = −strength × exp(−|z|² / (2 width²)).

    Parameters
    ----------
    strength
        A number or a ``Constant``. Positive strength attracts.
    width
        A positive number or ``Constant``.

    Examples
    --------
    >>> Model(interaction=Gaussian(strength=5, width=0.1))
    """

    def __init__(self, strength: Coefficient = 1.0, width: Coefficient = 1.0) -> None:
        strength, width = as_expression(strength, "strength"), _length(width, "width")
        super().__init__(lambda z: -strength * ufl.exp(-ufl.dot(z, z) / (2 * width**2)))


class Morse(Kernel):
    """W = repulsion × exp(−|z| / repulsion_length) − attraction × exp(−|z| / attraction_length).

    Parameters
    ----------
    attraction, repulsion
        The strengths: numbers or ``Constant``s.
    attraction_length, repulsion_length
        The ranges, which must be positive.

    Examples
    --------
    >>> Morse(attraction=1, attraction_length=1, repulsion=2, repulsion_length=0.5)
    """

    def __init__(
        self,
        attraction: Coefficient = 1.0,
        attraction_length: Coefficient = 1.0,
        repulsion: Coefficient = 0.0,
        repulsion_length: Coefficient = 1.0,
    ) -> None:
        terms = [
            (-as_expression(attraction, "attraction"), _length(attraction_length, "attraction_length")),
            (as_expression(repulsion, "repulsion"), _length(repulsion_length, "repulsion_length")),
        ]
        super().__init__(lambda z: sum(size * ufl.exp(-ufl.sqrt(ufl.dot(z, z)) / length) for size, length in terms))


class PowerLaw(Kernel):
    """W = strength × (|z|ᵃ/a − |z|ᵇ/b), where an exponent of zero means log|z|.

    Parameters
    ----------
    exponent
        a, a number or a ``Constant``.
    strength
        The factor of both terms.
    repulsive_exponent
        b. Without it there is no second term.

    Examples
    --------
    >>> PowerLaw(2, repulsive_exponent=0)  # |z|²/2 − log|z|
    """

    def __init__(
        self, exponent: Coefficient, strength: Coefficient = 1.0, repulsive_exponent: Coefficient | None = None
    ) -> None:
        strength = as_expression(strength, "strength")
        terms = [(1, as_expression(exponent, "exponent"))]
        if repulsive_exponent is not None:
            terms.append((-1, as_expression(repulsive_exponent, "repulsive_exponent")))
        super().__init__(lambda z: strength * sum(sign * _power(ufl.dot(z, z), power) for sign, power in terms))


def _power(squared: Expr, exponent: Expr) -> Expr:
    """|z|ᵃ/a from |z|², or log|z| where a = 0."""
    logarithm = ufl.ln(squared) / 2
    if isinstance(exponent, ufl.classes.Zero):
        return logarithm
    power = squared ** (exponent / 2) / exponent
    is_number = isinstance(exponent, ufl.classes.ScalarValue)
    return power if is_number else ufl.conditional(ufl.eq(exponent, 0), logarithm, power)


class MaierSaupe(Kernel):
    """W = strength × sin²θ, for the angle θ between two directions.

    On an interval the coordinate is the angle. Elsewhere a point stands for its direction from the origin.

    Parameters
    ----------
    strength
        A number or a ``Constant``. Positive strength aligns.

    Examples
    --------
    >>> rods = Model(interaction=MaierSaupe(8.0))
    """

    def __init__(self, strength: Coefficient = 1.0) -> None:
        self._strength = as_expression(strength, "strength")

    def expression(self, x: Expr, y: Expr, z: Expr, periods: Periods) -> Expr:
        if len(z) == 1:
            return self._strength * ufl.sin(z[0]) ** 2
        return self._strength * (1 - ufl.dot(x, y) ** 2 / (ufl.dot(x, x) * ufl.dot(y, y)))
