"""Second order where drift dominates. test_guarantees.py and test_jacobian.py cover this face value too."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, cos, div, exp, grad, pi, sin
from support import (
    box,
    centroids,
    data,
    fitted_order,
    gaussian,
    l1_error,
    make,
    mismatch,
    moved,
    shared,
    spiral,
    spiralling,
    stepper_for,
    volumes,
)

import firedrake_landau as landau

RECONSTRUCTED = {"face_value": "reconstructed"}


def moving(mesh, model, exact, end, scheme=None, face_value="reconstructed", tolerance=1e-4):
    x = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(exact(x, 0), mesh)
    stepper = stepper_for(rho, 1e-3, scheme or landau.BDF(), options={"face_value": face_value}, **model(x, None))
    assert stepper.run(end, tolerance=tolerance).minimum.min() >= 0
    return l1_error(rho, exact(x, end))


@pytest.mark.parametrize(("kind", "sizes"), [("squares", (48, 96)), ("split squares", (34, 68))])
def test_a_blob_spirals_in(kind, sizes):
    """At a looser tolerance the error on the finer grid is mostly that in time."""
    errors = [moving(box(kind, n, 2), spiral, spiralling, 1.0, tolerance=1e-5) for n in sizes]
    print(errors)
    assert -fitted_order(sizes, errors) > 1.7 and errors[-1] < 0.035


def test_a_blob_turns_on_the_sphere():
    def exact(x, t):
        return exp(8 * (np.cos(t) * x[0] + np.sin(t) * x[1]) / fd.sqrt(fd.dot(x, x)) - 8)

    def model(x, t):
        return {"diffusivity": 0, "drift": fd.as_vector([-x[1], x[0], 0])}

    errors = [moving(shared("sphere", n), model, exact, 1.0) for n in (8, 16)]
    assert errors[0] > 3 * errors[1]


def test_in_three_dimensions():
    def exact(x, t):
        return gaussian(x, [0.4 + t / 5, 0.5, 0.5], 0.012 + 2e-4 * t)

    def model(x, t):
        return {"diffusivity": 1e-4, "drift": fd.Constant([0.2, 0, 0])}

    mesh = shared("tetrahedra", 10)
    assert moving(mesh, model, exact, 1.0) < moving(mesh, model, exact, 1.0, face_value="harmonic") / 3


@pytest.mark.mpi
@pytest.mark.parametrize("energy", [None, lambda r: r**2])
def test_steady_flow_through_open_boundaries(energy):
    sizes, errors = (20, 40), []
    for n in sizes:
        mesh = moved(fd.UnitIntervalMesh(n), lambda x: (x + x**2) / 2)
        (x,) = fd.SpatialCoordinate(mesh)
        exact, rho = 2 - cos(pi * x) + sin(pi * x) ** 2, landau.cell_average(1, mesh)
        source = exact.dx(0) - 1e-3 * div(grad(exact**2 if energy else exact))
        bcs = [landau.Dirichlet(1, 1), landau.Outflow(2)]
        model = landau.Model(drift=1.0, diffusivity=1e-3, source=source, bcs=bcs, internal_energy=energy)
        landau.steady_state(model, rho, **RECONSTRUCTED)
        errors.append(l1_error(rho, exact))
    assert -fitted_order(sizes, errors) > 1.7 and errors[-1] < 2e-3


@pytest.mark.mpi
def test_rates_of_a_travelling_ripple():
    rho = landau.cell_average(1, shared("ring", 40))
    rates = landau.relaxation_rates(landau.Model(drift=1.0, diffusivity=0.01), rho, 2, **RECONSTRUCTED).rates
    np.testing.assert_allclose([rates[0].real, abs(rates[0].imag)], [0.04 * np.pi**2, 2 * np.pi], rtol=0.02)


def test_diffusion_against_the_drift_enters_vacuum():
    def exact(x, t):
        offset, width = x[0] - 0.5 - 20 * t, np.sqrt(4 * t)
        return (
            (fd.erf((offset + 0.1) / width) - fd.erf((offset - 0.1) / width)) / 2
            if t
            else conditional(abs(offset) < 0.1, 1, 0)
        )

    assert moving(shared("interval", 80), lambda x, t: {"drift": 20.0}, exact, 0.004) < 1e-3


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["torus", "tetrahedra"])
def test_same_answer_on_any_number_of_ranks(kind):
    def evolved(mesh):
        x = fd.SpatialCoordinate(mesh)
        rho = landau.cell_average(exp(sin(2 * pi * x[0]) + cos(2 * pi * x[1])), mesh)
        model = {"drift": fd.Constant(np.arange(1.0, 1 + len(x))), "diffusivity": 0.01}
        stepper_for(rho, 0.01, landau.SecondOrder(), options=RECONSTRUCTED, **model).run(0.05)
        return rho

    assert mismatch(evolved(shared(kind, 4)), evolved(make(kind, 4, fd.COMM_SELF))) < 1e-9


@pytest.mark.mpi
@pytest.mark.parametrize("dt", [1e-3, 1.0, 1e6])
def test_a_steep_equilibrium_is_reached_and_kept(dt):
    mesh = shared("quadrilaterals", 8)
    x = fd.SpatialCoordinate(mesh)
    rho, exact = (
        landau.cell_average(conditional(x[0] > 0.5, 1, 0), mesh),
        np.exp(-30 * (centroids(mesh) ** 2).sum(axis=1)),
    )
    stepper = stepper_for(rho, 1.0, options=RECONSTRUCTED, potential=30 * fd.dot(x, x))
    stepper.run(30.0)
    stepper.dt.assign(dt)
    stepper.run(30 + 10 * dt)
    np.testing.assert_allclose(data(rho), exact / (exact @ volumes(mesh)) / 2, rtol=0, atol=1e-12 * data(rho).max())


@pytest.mark.parametrize("stretch", [0.0, 0.3])
def test_the_face_density_is_third_order_in_pure_advection(stretch):
    """In 1D, the sum of |K| dρ/dt over the cells up to a face is minus the flux through it."""
    sizes, errors = (20, 40, 80), []
    for n in sizes:
        mesh = moved(fd.UnitIntervalMesh(n), lambda x: x + stretch * x * (1 - x))
        rho = landau.cell_average(exp(2 * sin(3 * fd.SpatialCoordinate(mesh)[0])), mesh)
        stepper = stepper_for(rho, 1.0, options=RECONSTRUCTED, diffusivity=0, drift=(1,))
        order = np.argsort(centroids(mesh)[:, 0])
        faces, fluxes = (np.cumsum((volumes(mesh) * values)[order]) for values in (1, -data(stepper.rhs())))
        errors.append(np.abs(fluxes - np.exp(2 * np.sin(3 * faces)))[2:-2].max())
    assert -fitted_order(sizes, errors) > (1.9 if stretch else 2.8)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("scheme", "courant"), [(landau.SecondOrder(), 2), (landau.BDF(), 5), (landau.FirstOrder(), 50)]
)
def test_long_steps_are_stable(scheme, courant):
    """Growth along a size axis with mortality tends to exp(−5x)."""
    mesh, bcs = fd.UnitIntervalMesh(50), [landau.Inflow(1, 1), landau.Outflow(2)]
    rho, exact = (landau.cell_average(f, mesh) for f in (0.1, exp(-5 * fd.SpatialCoordinate(mesh)[0])))
    stepper_for(rho, courant / 50, scheme, options=RECONSTRUCTED, diffusivity=1e-6, drift=1.0, decay=5, bcs=bcs).run(
        8.0
    )
    np.testing.assert_allclose((data(rho) / data(exact))[np.abs(centroids(mesh)[:, 0] - 0.5) < 0.4], 1, rtol=1e-2)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("kind", "n", "scheme", "courant", "background"),
    [
        ("ring", 80, landau.SecondOrder(), 0.4, 0),
        ("ring", 80, landau.FirstOrder(), 4, 0.2),
        ("split torus", 20, landau.SecondOrder(), 0.2, 0.2),
    ],
)
def test_a_top_hat_makes_no_new_extremum(kind, n, scheme, courant, background):
    """A ripple on it must not grow either."""
    x = fd.SpatialCoordinate(mesh := fd.PeriodicUnitIntervalMesh(n) if kind == "ring" else shared(kind, n))
    rho = landau.cell_average(
        conditional(sum((c - 0.5) ** 2 for c in x) < 0.09, 1 + 0.01 * sin(40 * x[0]), background), mesh
    )
    drift = fd.Constant([1.0, 0.4][: len(x)])
    history = stepper_for(rho, courant / n, scheme, options=RECONSTRUCTED, diffusivity=1e-7, drift=drift).run(0.4)
    assert history.maximum.max() < history.maximum[0] + 2e-3 and history.minimum.min() > background - 2e-3
