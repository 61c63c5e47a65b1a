"""A step that fails or is interrupted leaves the clock, the densities and the fields at one time."""

import sys

import firedrake as fd
import numpy as np
import pytest
from support import data, mixture_stepper, nodal, shared

import firedrake_landau as landau


def growing(scheme, t, source):
    """The first density grows as 1 + t, the second stays 2, and the field is the first's double, plus t."""
    mesh = shared("interval", 4)
    a, b, phi = landau.cell_average(1, mesh), landau.cell_average(2, mesh), nodal(mesh)
    field = landau.Field(phi, [2, 0], screening=1, source=t)
    stepper = mixture_stepper([a, b], 0.25, scheme, [{"source": source * b / 2}, {"potential": a}], t, fields=field)
    stepper.run(0.25)

    def check():
        np.testing.assert_allclose(data(a), 1 + float(t), rtol=1e-10)
        np.testing.assert_allclose(phi.dat.data_ro, 2 + 3 * float(t), rtol=1e-10)

    return stepper, check


def interrupted(call, count, within="firedrake_landau"):
    """Raise KeyboardInterrupt before the given line among those that the package runs. Returns how many it ran."""
    lines = 0

    def trace(frame, event, _):
        nonlocal lines
        if within not in frame.f_code.co_filename:
            return None
        lines += event == "line"
        if lines == count and event == "line":
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        assert lines == count
    else:
        assert lines < count
    finally:
        sys.settrace(None)
    return lines


@pytest.mark.parametrize("scheme", [landau.FirstOrder(), landau.SecondOrder()])
def test_ctrl_c_at_any_line(scheme):
    t = fd.Constant(0.0)
    stepper, check = growing(scheme, t, 1.0)

    def step():
        stepper.run(float(t) + 0.25)

    lines = interrupted(step, np.inf)
    for count in np.random.default_rng(0).integers(1, lines, 60):
        interrupted(step, count)
        check()
    step()
    check()


def test_ctrl_c_while_petsc_calls_back():
    t = fd.Constant(0.0)
    stepper, check = growing(landau.FirstOrder(), t, 1.0)
    for count in range(1, 60):
        interrupted(lambda: stepper.run(float(t) + 0.25), count, within="krylov.py")
        check()


def test_ctrl_c_between_the_writes(monkeypatch):
    t, write = fd.Constant(0.0), landau.support.internals.set_parameter
    stepper, check = growing(landau.FirstOrder(), t, 1.0)
    for victim in (*stepper.rho, stepper.model.fields[0].function, t):
        # The run's first write only refreshes the fields.
        remaining = [1 if victim is t else 2]

        def interrupt_once(target, values, victim=victim, remaining=remaining):
            remaining[0] -= target is victim
            if target is victim and not remaining[0]:
                raise KeyboardInterrupt
            write(target, values)

        monkeypatch.setattr(landau.support.internals, "set_parameter", interrupt_once)
        with pytest.raises(KeyboardInterrupt):
            stepper.run(float(t) + 0.25)
        check()


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", [landau.FirstOrder(), landau.SecondOrder()])
def test_a_failure_in_mid_run(scheme):
    t = fd.Constant(0.0)
    stepper, check = growing(scheme, t, fd.conditional(t > 0.55, -100, 1))
    with pytest.raises(landau.PositivityError):
        stepper.run(2.0)
    assert float(t) == 0.5
    check()
