import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, pi
from support import centroids, data, integral, march, moved, shared, stepper_for, temporal_order

import firedrake_landau as landau

pytestmark = pytest.mark.mpi


def electrolyte(mesh, dt, scheme=None, permittivity=1.0, voltage=1.0, degree=1, t=None):
    phi = fd.Function(fd.FunctionSpace(mesh, "CG", degree))
    bcs = [fd.DirichletBC(phi.function_space(), sign * voltage, side) for sign, side in ((-1, 1), (1, 2))]
    field = landau.Field(phi, [1, -1], permittivity=permittivity, bcs=bcs)
    mixture = landau.Mixture([landau.Model(), landau.Model()], fields=field)
    ions = [landau.cell_average(1.0, mesh) for _ in range(2)]
    clock = fd.Constant(0.0) if t is None else t
    return landau.Stepper(mixture, scheme or landau.FirstOrder(), clock, fd.Constant(dt), ions), phi


@pytest.mark.parametrize("directly", [False, True])
@pytest.mark.most_ranks(2)
def test_double_layers(directly):
    mesh = fd.IntervalMesh(400, 10)
    stepper, phi = electrolyte(mesh, 100.0, degree=2)
    if directly:
        landau.steady_state(stepper.model, stepper.rho)
    else:
        stepper.run(1000.0)
    assert (stepper.mass(0), stepper.mass(1)) == pytest.approx((10, 10), rel=1e-13)
    np.testing.assert_allclose(data(stepper.rho[0]) * np.exp(data(landau.cell_average(phi, mesh))), 0.964548, rtol=2e-5)
    assert fd.assemble(phi.dx(0) * fd.ds(1)) == pytest.approx(1.447521, rel=2e-4)


@pytest.mark.parametrize("scheme", [landau.FirstOrder(), landau.EnergyStable(), landau.SecondOrder()])
def test_thin_double_layers_at_a_thousand_relaxation_times(scheme):
    mesh = moved(fd.UnitIntervalMesh(200), lambda x: 5 + 5 * np.tanh(4 * (2 * x - 1)) / np.tanh(4))
    permittivity = 1e-4
    stepper, phi = electrolyte(mesh, 1000 * permittivity / 2, scheme, permittivity)
    history = stepper.run((20 if mesh.comm.size == 1 else 3) * float(stepper.dt))
    print(history.solves, np.diff(history.free_energy).max())
    assert history.minimum.min() > 0
    assert np.diff(history.free_energy).max() < 0
    np.testing.assert_allclose([history.mass_0, history.mass_1], 10, rtol=1e-13)
    landau.steady_state(stepper.model, stepper.rho)
    # Gouy and Chapman: each layer holds the charge 2 √(2ε) sinh(φ/2).
    charge = integral(stepper.rho[0], centroids(mesh)[:, 0] < 5) - integral(stepper.rho[1], centroids(mesh)[:, 0] < 5)
    assert charge == pytest.approx(2 * np.sqrt(2 * permittivity) * np.sinh(0.5), rel=0.01)


def test_stiff_electrolyte_on_triangles():
    stepper, _ = electrolyte(shared("triangles", 8), 10.0, permittivity=1e-3, voltage=5.0)
    history = stepper.run(30.0)
    assert history.minimum.min() > 0
    assert np.diff(history.free_energy).max() < 0


@pytest.mark.parametrize("chi", [1.0, 5.0])
@pytest.mark.most_ranks(2)
def test_growth_rate_with_a_screened_attractant(chi):
    mesh = fd.IntervalMesh(100, pi)
    rho = landau.cell_average(1 + 1e-3 * cos(fd.SpatialCoordinate(mesh)[0]), mesh)
    field = landau.Field(fd.Function(fd.FunctionSpace(mesh, "CG", 1)), strength=-chi, screening=1.0)
    wave = np.cos(centroids(mesh)[:, 0])
    before = integral(rho, wave)
    stepper_for(rho, 0.01, landau.SecondOrder(), fields=field).run(1.0)
    assert np.log(integral(rho, wave) / before) == pytest.approx(chi / 2 - 1, abs=2e-3)
    uniform = landau.cell_average(1.0, mesh)
    assert landau.relaxation_rates(landau.Model(fields=field), uniform, 1).rates[0] == pytest.approx(
        1 - chi / 2, abs=1e-3
    )


@pytest.mark.most_ranks(2)
def test_a_periodic_poisson_field_matches_the_newtonian_kernel():
    mesh = shared("split torus", 32)
    x, y = fd.SpatialCoordinate(mesh)
    field = landau.Field(fd.Function(fd.FunctionSpace(mesh, "CG", 2)), strength=-30.0)
    results = []
    for model in ({"fields": field}, {"interaction": landau.kernels.Newtonian(30.0)}, {}):
        results.append(landau.cell_average(1 + cos(2 * pi * x) / 2, mesh))
        energy = stepper_for(results[-1], 0.005, **model).run(0.02).free_energy
        results[-1] = np.append(data(results[-1]), energy)
    assert np.abs(results[0] - results[1]).max() < 0.02 * np.abs(results[0] - results[2]).max()


@pytest.mark.most_ranks(1)
def test_fields_and_kernels_stay_second_order_in_time():
    mesh, t = shared("triangles", 4), fd.Constant(0.0)

    def solve(count):
        stepper, _ = electrolyte(mesh, 1.0, landau.SecondOrder(), 0.2, fd.sin(5 * t), t=t.assign(0))
        attractant = landau.Field(fd.Function(fd.FunctionSpace(mesh, "CG", 1)), [1, 0], strength=-3, screening=1)
        cross = landau.kernels.Gaussian(3, 0.3)
        mixture = landau.Mixture(
            stepper.model.species, [[None, cross], [cross, None]], [*stepper.model.fields, attractant]
        )
        ions = [landau.cell_average(1 + sign * cos(pi * fd.SpatialCoordinate(mesh)[0]) / 3, mesh) for sign in (1, -1)]
        march(landau.Stepper(mixture, landau.SecondOrder(), t, stepper.dt, ions), 0.2, count)
        return np.concatenate([data(ion) for ion in ions])

    assert temporal_order(solve, (6, 12)) > 1.8


def test_two_copies_of_a_species_act_as_one():
    mesh = shared("triangles", 8)
    x, y = fd.SpatialCoordinate(mesh)
    kernel, model = landau.kernels.Newtonian(5.0), landau.Model(potential=y)
    both = fd.Function(fd.FunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "DG", 0))
    for part, shape in zip(both.subfunctions, (x, y * y)):
        part.interpolate(shape)
    whole = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(x + y * y)
    mixture = landau.Mixture([model, model], [[kernel, kernel], [kernel, kernel]])
    landau.Stepper(mixture, landau.SecondOrder(), fd.Constant(0.0), fd.Constant(0.01), both).run(0.05)
    stepper_for(whole, 0.01, landau.SecondOrder(), potential=y, interaction=kernel).run(0.05)
    np.testing.assert_allclose(data(both.sub(0)) + data(both.sub(1)), data(whole), rtol=1e-12)


def test_the_total_energy_falls_at_the_rate_of_the_dissipation():
    mesh = shared("triangles", 8)
    x, y = fd.SpatialCoordinate(mesh)
    phi, cross = fd.Function(fd.FunctionSpace(mesh, "CG", 2)), landau.kernels.Morse(3, 0.5)
    field = landau.Field(phi, [2, -1], source=x, fluxes={3: 0.5}, bcs=fd.DirichletBC(phi.function_space(), y, 1))
    species = [
        landau.Model(potential=x, interaction=landau.kernels.Newtonian(2)),
        landau.Model(diffusivity=3, internal_energy=lambda r: r**2),
    ]
    mixture = landau.Mixture(species, [[None, cross], [cross, landau.kernels.Gaussian(-1, 0.2)]], field)
    rho = [landau.cell_average(shape, mesh) for shape in (1 + x, 2 - x * y)]
    history = landau.Stepper(mixture, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(1e-9), rho).run(1e-9)
    assert np.diff(history.free_energy)[0] / 1e-9 == pytest.approx(-history.dissipation[0], rel=1e-4)


def test_malformed_mixtures_are_refused():
    model, kernel = landau.Model(), landau.kernels.Newtonian()
    with pytest.raises(landau.InputError, match="2 by 2"):
        landau.Mixture([model, model], [[None, kernel]])
    rho = landau.cell_average(1, shared("triangles", 4))
    with pytest.raises(landau.InputError, match="density of its own"):
        landau.Stepper(landau.Mixture([model, model]), landau.FirstOrder(), fd.Constant(0), fd.Constant(1), [rho, rho])
    with pytest.raises(landau.InputError, match="continuous"):
        landau.Field(rho)
    with pytest.raises(landau.InputError, match="scalar or a symmetric matrix"):
        landau.Model(diffusivity=[1, 2])


@pytest.mark.most_ranks(1)
def test_a_fields_function_in_other_coefficients_follows_the_density():
    mesh = shared("interval", 20)
    phi = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    field = landau.Field(phi, strength=0, screening=1)

    def solve(count):
        rho = landau.cell_average(1 + cos(pi * fd.SpatialCoordinate(mesh)[0]) / 2, mesh)
        march(stepper_for(rho, 1.0, landau.SecondOrder(), decay=5 * phi, fields=field), 0.2, count)
        return data(rho)

    assert temporal_order(solve, (10, 20)) > 1.8
    results, wall = [], fd.DirichletBC(phi.function_space(), 0, 1)
    for model in (
        {"potential": -phi, "fields": landau.Field(phi, strength=0, bcs=wall)},
        {"fields": landau.Field(phi, strength=-1, bcs=wall)},
    ):
        results.append(landau.cell_average(1, mesh))
        landau.steady_state(landau.Model(**model), results[-1])
    np.testing.assert_allclose(data(results[0]), data(results[1]), rtol=1e-8)


@pytest.mark.parametrize("solver", [None, "iterative", {"ksp_type": "preonly"}])
def test_a_field_in_a_mixed_space_with_a_replaced_boundary_value(solver):
    mesh = shared("interval", 20)
    both = fd.Function(fd.FunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "CG", 1))
    rho, phi = both.subfunctions
    wall = fd.DirichletBC(both.function_space().sub(1), 0.0, 1)
    stepper = stepper_for(rho.assign(1), 0.1, fields=landau.Field(phi, strength=0, bcs=wall, solver_parameters=solver))
    for value in (0.0, 5.0):
        wall.set_value(value)
        stepper.advance()
        assert fd.assemble(phi * fd.ds(2)) == pytest.approx(value + 0.5)


def test_a_field_solver_that_does_not_solve_is_an_error():
    mesh = shared("triangles", 8)
    parameters = {"ksp_type": "preonly", "pc_type": "jacobi"}
    field = landau.Field(fd.Function(fd.FunctionSpace(mesh, "CG", 1)), screening=1, solver_parameters=parameters)
    with pytest.raises(landau.ConvergenceError, match="Field"):
        stepper_for(landau.cell_average(1, mesh), 0.1, fields=field).advance()
