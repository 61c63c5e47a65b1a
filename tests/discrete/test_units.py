"""Each species may be counted in any unit."""

import firedrake as fd
import numpy as np
import pytest
from support import data, mixture_stepper, shared

import firedrake_landau as landau

UNITS = [(1e20, 1.0, 1e-20), (1e-20, 1e20, 1e3)]


@pytest.mark.mpi
@pytest.mark.parametrize("units", UNITS)
def test_a_chain_of_reactions(units):
    """A ⇌ B → C, from A alone."""
    u = np.array(units)
    a, b, c = rho = [landau.cell_average(value, shared("interval", 6)) for value in u * [1, 0, 0]]
    reactions = [
        landau.Reaction(2 * a / u[0] - 3 * b / u[1], u * [-1, 1, 0]),
        landau.Reaction(b / u[1], u * [0, -1, 1]),
    ]
    stepper = mixture_stepper(rho, 0.1, landau.FirstOrder(), [{}] * 3, reactions=reactions)
    stepper.run(0.5)
    step = np.linalg.inv(np.eye(3) - 0.1 * np.array([[-2, 3, 0], [2, -4, 0], [0, 1, 0]]))
    np.testing.assert_allclose(
        [stepper.mass(i) for i in range(3)] / u, np.linalg.matrix_power(step, 5)[:, 0], rtol=1e-10
    )
    landau.steady_state(stepper.model, rho)
    np.testing.assert_allclose([data(f).mean() for f in (a, b, c)] / u, [0, 0, 1], atol=1e-10)


@pytest.mark.mpi
@pytest.mark.parametrize(("units", "cells"), [((1e20, 1e-10), 20), ((1e-10, 1e20), 400), ((1e20, 1e-10), 400)])
@pytest.mark.most_ranks(2)
def test_rates_and_the_way_out_of_an_unstable_state(units, cells):
    """Logistic prey and a predator, which can invade and then settle at (1/2, 1/2) with the rates (1 ± i√3) / 4."""
    prey, predator = rho = [
        landau.cell_average(unit * share, shared("interval", cells)) for unit, share in zip(units, (1, 1e-3))
    ]
    p, q = prey / units[0], predator / units[1]
    model = landau.Mixture([landau.Model(source=prey, decay=p + q), landau.Model(source=p * predator, decay=0.5)])
    landau.steady_state(model, rho)
    np.testing.assert_allclose([data(prey) / units[0], data(predator) / units[1]], 0.5, rtol=1e-8)
    np.testing.assert_allclose(
        landau.relaxation_rates(model, rho, 2).rates, (1 + np.array([1j, -1j]) * np.sqrt(3)) / 4, rtol=1e-6
    )
    prey.assign(units[0]), predator.assign(0)
    np.testing.assert_allclose(landau.relaxation_rates(model, rho, 2).rates, [-0.5, 1], rtol=1e-6)


def test_a_fold_in_the_species_of_the_smaller_unit():
    """A logistic population that is harvested at the rate h folds at h = 1/4."""
    harvest, unit = fd.Constant(0.2), 1e-15
    waste, fish = rho = [landau.cell_average(value, shared("interval", 4)) for value in (1e15, 0.7 * unit)]
    species = [landau.Model(source=1e15, decay=1), landau.Model(source=fish - unit * harvest, decay=fish / unit)]
    branch = landau.follow_branch(landau.Mixture(species), rho, harvest, until=0.3, max_points=25, rates=1)
    assert branch.events[0].kind == "fold" and branch.events[0].parameter == pytest.approx(0.25, abs=1e-5)
