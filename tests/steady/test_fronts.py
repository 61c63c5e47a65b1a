"""Steady states behind stiff fronts."""

import firedrake as fd
import numpy as np
import pytest
from support import centroids, data, shared

import firedrake_landau as landau

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")]


@pytest.mark.parametrize("cells, trapping, release", [(100, 1e4, 1e-2), (250, 1e8, 1e-6)])
@pytest.mark.parametrize("stable", [True, False])
def test_deep_traps_fill(cells, trapping, release, stable):
    mesh = shared("interval", cells)
    free, held = (landau.cell_average(0, mesh) for _ in range(2))
    species = [landau.Model(bcs=[landau.Dirichlet(1, 1), landau.Dirichlet(0, 2)]), landau.Model(diffusivity=0)]
    reaction = landau.Reaction(trapping * free * (100 - held) - release * held, [-1, 1])
    landau.steady_state(landau.Mixture(species, reactions=reaction), [free, held], stable=stable, max_iterations=60)
    exact = 1 - centroids(mesh)[:, 0]
    np.testing.assert_allclose(data(free), exact, rtol=1e-9)
    np.testing.assert_allclose(data(held), 100 * exact / (exact + release / trapping), rtol=1e-9)


@pytest.mark.most_ranks(1)
def test_a_slow_switch_is_not_thrown_back_while_traps_fill():
    """From 0.745 the switch rises to 1, but Newton's method would take it to 0."""
    mesh = fd.UnitIntervalMesh(60)
    free, held, switch = rho = [landau.cell_average(value, mesh) for value in (0, 0, 0.745)]
    species = [landau.Model(bcs=[landau.Dirichlet(1, 1), landau.Dirichlet(0, 2)]), landau.Model(diffusivity=0)]
    species.append(landau.Model(source=1e-3 * switch * (1 - switch) * (switch - 0.5)))
    reaction = landau.Reaction(1e4 * free * (3 - held) - 0.1 * held, [-1, 1, 0])
    landau.steady_state(landau.Mixture(species, reactions=reaction), rho)
    np.testing.assert_allclose(data(switch), 1)


def seed(mesh):
    return landau.cell_average(fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.1, 1, 0), mesh)


@pytest.mark.most_ranks(2)
def test_a_logistic_population_invades():
    rho = seed(shared("interval", 100))
    landau.steady_state(landau.Model(source=1e4 * rho * (1 - rho)), rho, max_iterations=80)
    np.testing.assert_allclose(data(rho), 1)


@pytest.mark.parametrize("is_blocked", [False, True])
def test_a_bistable_front_ends_where_the_dynamics_take_it(is_blocked):
    """It advances where the threshold is below 1/2, and cannot cross a wide band where it is above."""
    mesh = shared("interval", 100)
    rho, (x,), centres = seed(mesh), fd.SpatialCoordinate(mesh), centroids(mesh)[:, 0]
    threshold = fd.conditional(abs(x - 0.5) < 0.1, fd.Constant(0.8 if is_blocked else 0.2), 0.2)
    landau.steady_state(landau.Model(source=1e4 * rho * (1 - rho) * (rho - threshold)), rho)
    np.testing.assert_allclose(data(rho)[centres < 0.2], 1, atol=1e-5)
    np.testing.assert_allclose(data(rho)[centres > 0.7], float(not is_blocked), atol=1e-5)
