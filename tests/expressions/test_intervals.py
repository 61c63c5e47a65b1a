"""Interval arithmetic against dense samples."""

import firedrake as fd
import numpy as np
import pytest
import ufl

from firedrake_landau.expressions import Program
from firedrake_landau.expressions.intervals import IntervalProgram

# Each holds t once, so that its bounds are sharp.
EXPRESSIONS = {
    "waves": lambda t: ufl.cos(3 * ufl.sin(2 * t) - 1),
    "bell": lambda t: -2 / ufl.cosh(t - 1),
    "Lorentzian": lambda t: 1 / (0.1 + (t + 1) ** 2),
    "powers": lambda t: (t**4 - 1) ** 3,
    "hat": lambda t: ufl.max_value(0, ufl.min_value(0.5, 1 - abs(t))),
    "window": lambda t: ufl.conditional(ufl.Not(abs(t - 2) >= 0.3), -1, 2),
    "root": lambda t: ufl.erf(ufl.sqrt(abs(t))),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_bounds_are_the_extremes(name):
    t, ends = fd.Constant(0.0), np.sort(np.random.default_rng(0).uniform(-3, 3, (2, 40)), axis=0)
    expression = EXPRESSIONS[name](t)
    ((low, high),) = IntervalProgram(expression, lambda node: node is t).run([tuple(ends)])
    (values,) = Program(expression).run([np.linspace(*ends, 4001)])
    assert (low <= values + 1e-12).all() and (values <= high + 1e-12).all()
    np.testing.assert_allclose([low, high], [values.min(axis=0), values.max(axis=0)], atol=0.04)
