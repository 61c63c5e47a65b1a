"""Diffusivities that vanish on the boundary and potentials that are infinite there, against exit probabilities."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import ln, pi, sin
from support import cellwise, centroids, data, fitted_order, integral, shared, stepper_for

import firedrake_landau as landau
from firedrake_landau import Dirichlet

pytestmark = pytest.mark.mpi
ENDS = Dirichlet(0, (1, 2))


def ito(diffusivity, **others):
    return {"diffusivity": diffusivity, "potential": ln(diffusivity), **others}


# Each with the power m for which a path from x leaves at x = 1 with the probability xᵐ.
PROCESSES = {
    "Wright-Fisher": (lambda x: ito(x[0] * (1 - x[0])), 1),
    "zero only to round-off": (lambda x: ito(sin(pi * x[0])), 1),
    "geometric": (lambda x: ito(x[0] ** 2), 1),
    "Feller": (lambda x: ito(x[0], drift=fd.grad(x[0]) / 4), 0.75),
    "Feller, out of reach": (lambda x: ito(x[0], drift=2 * fd.grad(x[0])), 0),
    "Stratonovich": (lambda x: {"diffusivity": x[0], "potential": ln(x[0]) / 2}, 0.5),
    "Bessel, attracting": (lambda x: {"potential": 2 * ln(x[0])}, 3),
    "Bessel, out of reach": (lambda x: {"potential": -2 * ln(x[0])}, 0),
}


@pytest.mark.parametrize(("name", "kind"), [*((name, "interval") for name in PROCESSES), ("Feller", "triangles")])
def test_exit_probabilities_are_second_order(name, kind):
    (process, power), sizes, errors = PROCESSES[name], (8, 32), []
    for n in sizes:
        x = fd.SpatialCoordinate(mesh := shared(kind, n))
        rho, model = landau.cell_average(1, mesh), {"source": 3 * x[0] ** 2, "bcs": ENDS, **process(x)}
        stepper = stepper_for(rho, 1e8, landau.FirstOrder(), **model)
        stepper.run(2e8)
        errors.append(abs(stepper.outflow(2) - 3 / (3 + power)))
    assert errors[-1] < 1e-10 or -fitted_order(sizes, errors) > 1.7


def test_itos_flux_is_exact_for_layers():
    """Dρ is linear."""
    mesh = shared("interval", 8)
    diffusivity = cellwise(mesh, lambda c: np.where(np.abs(c[:, 0] - 0.5) < 0.2, 1e-3, 1.0))
    rho = landau.cell_average(1, mesh)
    landau.steady_state(landau.Model(bcs=[Dirichlet(1, 1), Dirichlet(2, 2)], **ito(diffusivity)), rho)
    np.testing.assert_allclose(data(rho) * data(diffusivity), 1 + centroids(mesh)[:, 0], rtol=1e-9)


def test_the_mean_of_genetic_drift_is_kept_with_what_is_fixed():
    (x,) = fd.SpatialCoordinate(mesh := shared("interval", 32))
    rho, model = landau.cell_average(x * (1 - x) ** 3, mesh), ito(x * (1 - x) / 2, bcs=ENDS)
    stepper, before = stepper_for(rho, 0.5, landau.FirstOrder(), **model), integral(rho, centroids(mesh)[:, 0])
    stepper.advance()
    assert integral(rho, centroids(mesh)[:, 0]) + 0.5 * stepper.outflow(2) == pytest.approx(before, rel=1e-6)


@pytest.mark.parametrize("bcs", [(), ENDS])
def test_a_form_has_the_same_fluxes(bcs):
    """Without conditions it consists of plain integrals."""
    (x,) = fd.SpatialCoordinate(mesh := shared("interval", 32))
    rho, model = landau.cell_average(1 + x, mesh), ito(x * (1 - x) / 2, bcs=bcs)
    residual = fd.assemble(landau.form(rho, fd.TestFunction(rho.function_space()), **model))
    expected = stepper_for(rho, 0.1, **model).rhs().dat.data_ro
    np.testing.assert_allclose(-residual.dat.data_ro / landau.cell_volumes(mesh), expected, atol=1e-9)


def test_a_wall_that_collects_mass_is_named():
    (x,) = fd.SpatialCoordinate(mesh := shared("interval", 32))
    for model in (ito(x), {"diffusivity": x, "drift": -1}, {"potential": ln(x)}):
        with pytest.warns(landau.AccuracyWarning, match="collects at a wall"):
            stepper_for(landau.cell_average(1, mesh), 0.1, **model).run(0.1)
    with pytest.warns(landau.AccuracyWarning, match="collects at a wall"):
        landau.steady_state(landau.Model(**ito(x, drift=0.5)), landau.cell_average(1, mesh))
    # With this drift the equilibrium is constant.
    landau.steady_state(landau.Model(**ito(x, drift=1)), rho := landau.cell_average(2 * x, mesh))
    np.testing.assert_allclose(data(rho), 1, rtol=1e-8)


def test_no_density_can_be_given_where_the_potential_is_infinite():
    (x,) = fd.SpatialCoordinate(mesh := shared("interval", 8))
    with pytest.raises(landau.InputError, match="must be zero"):
        stepper_for(landau.cell_average(1, mesh), 0.1, bcs=Dirichlet(1, 1), **ito(x)).advance()
