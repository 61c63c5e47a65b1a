"""The adjoint's results beside central differences of runs that are not taped."""

from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape


@contextmanager
def taping():
    with set_working_tape():
        continue_annotation()
        try:
            yield
        finally:
            pause_annotation()


def number(mesh, value):
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value)


def recorded(cost, control):
    with taping():
        return ReducedFunctional(cost(control), Control(control))


def shifted(control, direction, amount):
    result = control.copy(deepcopy=True)
    for values, change in zip(result.dat, direction.dat):
        values.data[...] += amount * change.data_ro
    return result


def slope(gradient, direction):
    """Real-space values are held by every rank."""
    comm, parts = direction.function_space().mesh().comm, zip(direction.function_space(), gradient.dat, direction.dat)
    products = [(space.ufl_element().family() == "Real", np.sum(a.data_ro * b.data_ro)) for space, a, b in parts]
    return sum(product if is_number else comm.allreduce(product) for is_number, product in products)


def assert_differentiated(cost, control, direction=None, shift=1e-4, tolerance=1e-5, replayed=1e-7, with_tangent=True):
    """The gradient, the tangent and a replay of ``cost(control)``. BDF's Newton iteration leaves up to 1e-7."""
    direction = number(control.function_space().mesh(), 1.0) if direction is None else direction
    above, below = (cost(shifted(control, direction, amount)) for amount in (shift, -shift))
    expected = (above - below) / (2 * shift)
    assert abs(expected) > 1e-4 * abs(above)
    functional = recorded(cost, control)
    assert slope(functional.derivative(), direction) == pytest.approx(expected, rel=tolerance)
    assert not with_tangent or functional.tlm(direction) == pytest.approx(expected, rel=tolerance)
    assert functional(shifted(control, direction, shift)) == pytest.approx(above, rel=replayed)
    return functional
