"""UFL for numbers that depend on a whole state. Only a model's terms can evaluate them; elsewhere they are NaN."""

import math

import firedrake
import ufl
from ufl import classes
from ufl.core.expr import Expr

from ..errors import InputError
from ..geometry.tags import Ids
from .symbolic import Coefficient, Total, as_expression


def labelled(operand: Expr, label: Total) -> Expr:
    """The operand stays in the expression, where searches for its functions find it."""
    return classes.Variable(ufl.conditional(ufl.lt(ufl.as_ufl(1), 0), operand, math.nan), label)


def _total(operand: Expr, ids: Ids | None, is_flux: bool) -> Expr:
    label = Total()
    label.ids, label.is_flux = ids, is_flux
    return labelled(operand, label)


def integral(expression: Coefficient, on: Ids | None = None) -> Expr:
    """∫ f dx over the mesh that f is defined on, or ∫ f ds over some facets, with the model's symmetry.

    It can stand in any coefficient, and is solved for together with the densities.

    Parameters
    ----------
    expression
        f, which may hold densities and fields.
    on
        Boundary ids. A density then means its value at the surface.

    Examples
    --------
    >>> model = Model(source=rho, decay=integral(rho))  # logistic growth, limited by the total
    """
    return _total(as_expression(expression, "The integrand"), on, False)


def flux_through(rho: firedrake.Function, ids: Ids) -> Expr:
    """The mass of one species that leaves through some boundaries in unit time, as ``Stepper.outflow`` gives it.

    For a ``Field``'s function it is −∫ ε ∂φ/∂n ds. It can stand in any coefficient.

    Examples
    --------
    >>> reservoir = Model(capacity=2, source=flux_through(c, 1))
    """
    if not isinstance(rho, firedrake.Function) or rho.ufl_shape:
        raise InputError(f"flux_through needs a density or a Field's function itself, not {type(rho).__name__}.")
    return _total(rho, ids, True)
