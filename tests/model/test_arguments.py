"""Ordinary ways to write an argument all mean the same."""

import inspect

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


def bar():
    return landau.cell_average(1 + fd.SpatialCoordinate(shared("interval", 4))[0], shared("interval", 4))


@pytest.mark.mpi
@pytest.mark.parametrize("until", [np.array([0.2]), np.array(0.2), fd.Constant(0.2)])
def test_an_end_time_that_is_no_float(until):
    assert stepper_for(bar(), 0.1).run(until, callbacks=landau.Callback(id, times=np.array(0.05))).steps == 3


def test_counts_must_be_whole_and_numbers_single():
    rho = landau.cell_average(1, fd.UnitIntervalMesh(4))
    rates = landau.relaxation_rates(landau.Model(), rho, np.float64(2)).rates
    np.testing.assert_allclose(rates, 32 * (1 - np.cos(np.pi * np.array([1, 2]) / 4)))
    landau.steady_state(landau.Model(), rho, max_iterations=np.inf)
    with pytest.raises(landau.InputError, match="count must be a whole number"):
        landau.relaxation_rates(landau.Model(), rho, 2.5)
    with pytest.raises(landau.InputError, match="until must be one number"):
        stepper_for(rho, 0.1).run(np.array([0.1, 0.2]))


def with_nones(function, *arguments):
    """Calls it with None for each further argument that has a default, other than the switches."""
    parameters = list(inspect.signature(function).parameters.values())[len(arguments) :]
    names = [p.name for p in parameters if p.default is not p.empty and not isinstance(p.default, bool)]
    return function(*arguments, **dict.fromkeys(names))


def test_none_stands_for_the_default(folder):
    mesh, slope = shared("interval", 8), fd.Constant(1.0)
    x = fd.SpatialCoordinate(mesh)[0]

    def results(call):
        field = call(landau.Field, nodal(mesh))
        model, rho = landau.Model(potential=slope.assign(1) * x), call(landau.cell_average, fd.exp(x), mesh)
        yield [call(scheme) for scheme in (landau.FirstOrder, landau.SecondOrder, landau.BDF)]
        yield field.charges, field.strength, field.permittivity, field.screening, field.source, field.bcs
        yield call(landau.limit_positivity, rho)
        yield call(landau.Convolution, landau.kernels.Gaussian(), mesh).tolerance
        yield len(call(landau.form, rho, fd.TestFunction(rho.function_space())).integrals())
        stepper = call(landau.Stepper, model, landau.FirstOrder(), fd.Constant(0), fd.Constant(0.1), rho)
        yield call(stepper.run, 0.2).free_energy.tolist()
        stepper.run(0.3, callbacks=call(landau.WriteVTK, folder / "run.pvd"))
        yield call(landau.steady_state, model, rho)
        yield call(landau.relaxation_rates, model, rho).rates.tolist()
        yield call(landau.follow_branch, model, rho, slope, 1.1).parameter.tolist()

    assert list(results(with_nones)) == list(results(lambda function, *arguments: function(*arguments)))
