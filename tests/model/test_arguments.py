"""Ordinary ways to write an argument all mean the same."""

import firedrake as fd
import numpy as np
import pytest
from support import nodal, shared, stepper_for

import firedrake_landau as landau


def test_charges_in_an_array_and_no_fluxes():
    field = landau.Field(nodal(shared("interval", 4)), np.array([1, -2]), fluxes=None)
    assert list(map(float, field.charges)) == [1, -2] and field.fluxes == {}


@pytest.mark.parametrize("ids", [np.array(1), np.array([1]), np.int64(1)])
def test_ids_from_numpy(ids):
    stepper = stepper_for(landau.cell_average(1, shared("interval", 4)), 0.1, bcs=landau.Inflow(3, ids))
    assert (stepper.outflow(1), stepper.outflow(2)) == pytest.approx((-3, 0))


def test_a_single_output_time():
    times, stepper = [], stepper_for(landau.cell_average(1, fd.UnitIntervalMesh(4)), 0.1)
    stepper.run(0.3, callbacks=landau.Callback(lambda own: times.append(float(own.t)), times=np.float64(0.15)))
    assert times == [0.15]
