import firedrake as fd
import irksome
import mpmath
import numpy as np
import pytest
import ufl
from firedrake import cos, div, dx, grad, inner, pi
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
    taylor_test,
)
from support import cellwise, data, fitted_order, l1_error, moved, rough, shared, stepper_for

import firedrake_landau as landau

pytestmark = pytest.mark.mpi
BOTH_ROUTES = pytest.mark.parametrize("kind", ["squares", "triangles"])


def cell_space(mesh):
    return fd.FunctionSpace(mesh, "DG", 0)


def test_bernoulli_and_its_derivative_against_high_precision():
    arguments = np.array([0, 1e-300, 1e-12, 1e-5, 0.01, 0.2499, 0.2501, 1, 30, 600, 1e4, 1e200])
    arguments = np.concatenate([arguments, -arguments])
    mesh = fd.UnitIntervalMesh(len(arguments), comm=fd.COMM_SELF)
    z = fd.variable(fd.Function(cell_space(mesh), val=arguments))
    values, slopes = (
        fd.Function(cell_space(mesh)).interpolate(e).dat.data_ro
        for e in (landau.bernoulli(z), fd.diff(landau.bernoulli(z), z))
    )
    with mpmath.workdps(700):
        for argument, value, slope in zip(map(mpmath.mpf, arguments), values, slopes):
            exact = argument / mpmath.expm1(argument) if argument else 1
            assert value == pytest.approx(float(exact), rel=1e-13, abs=1e-300)
            assert slope == pytest.approx(
                float(exact * (1 - exact - argument) / argument) if argument else -0.5, rel=1e-12, abs=1e-300
            )


@pytest.mark.parametrize("kind", ["tensor", "interval", "square torus", "extruded boxes", "triangles"])
def test_the_assembled_form_is_the_steppers_matrix(kind):
    mesh = (
        moved(fd.UnitSquareMesh(5, 4, quadrilateral=True), lambda x: x**2 + x) if kind == "tensor" else shared(kind, 4)
    )
    x, space = fd.SpatialCoordinate(mesh), cell_space(mesh)
    degree = 2 if kind == "tensor" else 1
    potential = 3 * cos(2 * pi * x[0]) + fd.Function(fd.FunctionSpace(mesh, "CG", degree)).interpolate(
        cos(2 * pi * x[len(x) - 1])
    )
    diffusivity = cellwise(mesh, lambda c: 0.1 + rough(c))
    trial, v = fd.TrialFunction(space), fd.TestFunction(space)
    matrix = fd.assemble(trial * v * dx + 0.1 * landau.form(trial, v, potential, diffusivity=diffusivity)).petscmat
    stepper = stepper_for(landau.cell_average(1, mesh), 0.1, potential=potential, diffusivity=diffusivity)
    stepper.advance()
    theirs = stepper.ksp.getOperators()[0].copy()
    theirs.scale(2.0 ** round(np.log2(matrix.norm() / theirs.norm())))  # The stepper scales by a power of two.
    theirs.axpy(-1, matrix)
    assert theirs.norm() < 1e-13 * matrix.norm()


@pytest.mark.parametrize(
    ("kind", "sizes", "method", "least"),
    [
        ("split squares", (8, 16, 32), "auto", 1.8),
        ("triangles", (8, 16, 32), "auto", 1.8),
        ("tetrahedra", (4, 6, 8), "auto", 1.7),
        ("split squares", (8, 16, 32), "circumcentres", 0.95),
    ],
)
@pytest.mark.most_ranks(2)
def test_convergence(kind, sizes, method, least):
    errors = []
    for n in sizes:
        mesh = shared(kind, n)
        x, rho = fd.SpatialCoordinate(mesh), landau.cell_average(1, mesh)
        wave, v = cos(pi * x[0]) * cos(pi * x[len(x) - 1]), fd.TestFunction(cell_space(mesh))
        source = landau.cell_average(2 + wave - div(grad(wave) + (2 + wave) * grad(wave)), mesh)
        fd.solve((rho - source) * v * dx + landau.form(rho, v, wave, method=method) == 0, rho)
        errors.append(l1_error(rho, 2 + wave))
    print(f"order {-fitted_order(sizes, errors):.2f}")
    assert -fitted_order(sizes, errors) >= least


@pytest.mark.most_ranks(2)
def test_boundary_conditions_match_the_steppers_on_a_grid():
    mesh = shared("squares", 4)
    x, y = fd.SpatialCoordinate(mesh)
    bcs = [landau.Dirichlet(1 + y, 1), landau.Outflow(2), landau.Inflow(x, 3), landau.Robin(2, 0.5, 4)]
    rho, expected, v = (landau.cell_average(1, mesh), landau.cell_average(1, mesh), fd.TestFunction(cell_space(mesh)))
    fd.solve(landau.form(rho, v, y - 3 * x, bcs=bcs) == 0, rho)
    landau.steady_state(landau.Model(potential=y - 3 * x, bcs=bcs), expected)
    np.testing.assert_allclose(data(rho), data(expected), rtol=1e-10)


def newton_history(residual, unknown, bcs=None, **parameters):
    problem = fd.NonlinearVariationalProblem(residual, unknown, bcs)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 1e-12, **parameters})
    solver.snes.setConvergenceHistory()
    solver.solve()
    return solver.snes.getConvergenceHistory()[0]


@BOTH_ROUTES
def test_newton_is_quadratic_with_the_potential_as_an_unknown(kind):
    mesh = shared(kind, 4)
    space = cell_space(mesh) * fd.FunctionSpace(mesh, "CG", 1)
    unknown, old, (v, q) = (fd.Function(space), cellwise(mesh, lambda c: 10 + 9 * c[:, 0]), fd.TestFunctions(space))
    unknown.sub(0).assign(old)
    rho, phi = fd.split(unknown)
    residual = (10 * (rho - old) * v + inner(grad(phi), grad(q)) - rho * q) * dx + landau.form(rho, v, phi)
    norms = newton_history(residual, unknown, fd.DirichletBC(space.sub(1), 1, 1))
    print(norms)
    falling = norms[1:][norms[1:] > 1e-11]
    assert len(falling) >= 3
    assert np.log(falling[-1] / falling[-2]) / np.log(falling[-2] / falling[-3]) > 1.7


@pytest.mark.parametrize(
    ("kind", "matrix_free"),
    [("squares", False), ("triangles", False), pytest.param("triangles", True, marks=pytest.mark.most_ranks(2))],
)
def test_convolution_in_the_potential_gives_the_energy_stable_scheme(kind, matrix_free, monkeypatch):
    mesh, kernel = shared(kind, 4), landau.kernels.Newtonian(9.0)
    old, v = cellwise(mesh, lambda c: 1 + c[:, 0]), fd.TestFunction(cell_space(mesh))
    rho, parameters = old.copy(deepcopy=True), {}
    if matrix_free:
        monkeypatch.setattr(landau.forms.cell_maps, "_LARGEST_DENSE", 0)
        parameters = {
            "mat_type": "matfree",
            "ksp_type": "gmres",
            "pc_type": "none",
            "ksp_rtol": 1e-3,
            "snes_rtol": 1e-9,
        }
    residual = 10 * (rho - old) * v * dx + landau.form(rho, v, landau.convolve(kernel, (rho + old) / 2))
    assert len(newton_history(residual, rho, **parameters)) <= 6
    stepper_for(old, 0.1, landau.EnergyStable(), interaction=kernel).advance()
    np.testing.assert_allclose(data(rho), data(old), rtol=1e-8)


@pytest.mark.most_ranks(2)
def test_irksome_reaches_its_order():
    """The demo does the same through the graph."""
    mesh = shared("interval", 8)
    (x,), t, dt = fd.SpatialCoordinate(mesh), fd.Constant(0.0), fd.Constant(1.0)
    rho, v = landau.cell_average(1, mesh), fd.TestFunction(cell_space(mesh))
    residual = irksome.Dt(rho) * v * dx + landau.form(rho, v, cos(pi * x) * fd.sin(10 * t) ** 2)
    stepper, results = irksome.TimeStepper(residual, irksome.RadauIIA(2), t, dt, rho), []
    for count in (8, 16, 32):
        rho.assign(1)
        dt.assign(0.1 / count)
        for step in range(count):
            t.assign(0.1 * step / count)
            stepper.advance()
        results.append(data(rho))
    changes = np.abs(np.diff(results, axis=0)).max(axis=1)
    assert np.log2(changes[0] / changes[1]) == pytest.approx(3, abs=0.2)


@BOTH_ROUTES
@pytest.mark.most_ranks(2)
def test_taylor_remainders_of_the_adjoint(kind):
    mesh = shared(kind, 4)
    x, y = fd.SpatialCoordinate(mesh)
    old, v = cellwise(mesh, lambda c: 1 + c[:, 0]), fd.TestFunction(cell_space(mesh))
    size, change = (fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value) for value in (2.0, 0.5))
    rho = old.copy(deepcopy=True)
    with set_working_tape():
        continue_annotation()
        try:
            residual = 10 * (rho - old) * v * dx + landau.form(rho, v, size * y**2 + rho, diffusivity=size + x)
            solver = fd.NonlinearVariationalSolver(
                fd.NonlinearVariationalProblem(residual, rho), solver_parameters={"snes_rtol": 1e-12}
            )
            for _ in range(2):
                solver.solve()
                old.assign(rho)
            functional = ReducedFunctional(fd.assemble(rho**2 * y * dx), Control(size))
        finally:
            pause_annotation()
        assert taylor_test(functional, size, change) > 1.95


def test_the_transposed_jacobian():
    mesh = shared("triangles", 4)
    rho, v = cellwise(mesh, rough), fd.TestFunction(cell_space(mesh))
    jacobian = fd.derivative(rho * v * dx + landau.form(rho, v, rho**2), rho)
    difference = fd.assemble(ufl.adjoint(jacobian)).petscmat.copy().transpose()
    difference.axpy(-1, fd.assemble(jacobian).petscmat)
    assert difference.norm() < 1e-12


def test_refusals():
    mesh = shared("triangles", 4)
    rho, v, trial = (
        landau.cell_average(1, mesh),
        fd.TestFunction(cell_space(mesh)),
        fd.TrialFunction(cell_space(mesh)),
    )
    smooth = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    for arguments, options, message in [
        ((rho, v), {"method": "circumcentres"}, "Delaunay.*method='graph'"),
        ((smooth, v), {}, "DG0"),
        ((rho, v, trial), {}, "not linear"),
        ((trial + rho, v), {}, "F == 0"),
        ((rho, v), {"diffusivity": fd.Identity(3)}, "tensor"),
        ((rho, v, fd.SpatialCoordinate(shared("squares", 4))[0]), {}, "one mesh"),
    ]:
        with pytest.raises(landau.InputError, match=message):
            landau.form(*arguments, **options)


def test_outflow_sees_only_the_normal_slope():
    mesh = shared("split squares", 4)
    (x, y), rho, v = fd.SpatialCoordinate(mesh), landau.cell_average(1, mesh), fd.TestFunction(cell_space(mesh))
    residual = fd.assemble(landau.form(rho, v, -x - 5 * y, bcs=landau.Outflow(2)))
    assert mesh.comm.allreduce(residual.dat.data_ro.sum()) == pytest.approx(1)


def test_a_plain_form_on_a_moved_mesh_gives_nan():
    mesh = fd.UnitIntervalMesh(12)
    residual = landau.form(cellwise(mesh, rough), fd.TestFunction(cell_space(mesh)))
    assert np.isfinite(fd.assemble(residual).dat.data_ro).all()
    moved(mesh, lambda x: 2 * x)
    assert np.isnan(fd.assemble(residual).dat.data_ro).all()


def test_a_dirichlet_condition_has_the_diffusivity_over_half_a_cell():
    rho = landau.cell_average(1, fd.UnitIntervalMesh(50))
    residual = landau.form(rho, fd.TestFunction(rho.function_space()), diffusivity=3, bcs=landau.Dirichlet(0, 1))
    assert data(fd.assemble(residual)).sum() == pytest.approx(300)


@pytest.mark.most_ranks(2)
def test_conditions_see_the_slope_of_a_potential_that_is_cell_data():
    mesh = shared("squares", 4)
    x, y = fd.SpatialCoordinate(mesh)
    bcs = [landau.Dirichlet(1 + y, 1), landau.Outflow(2)]
    rho, expected, v = landau.cell_average(1, mesh), landau.cell_average(1, mesh), fd.TestFunction(cell_space(mesh))
    given = landau.cell_average(y - 3 * x, mesh)
    fd.solve(landau.form(rho, v, given, bcs=bcs) == 0, rho)
    landau.steady_state(landau.Model(potential=y - 3 * x, bcs=bcs), expected)
    np.testing.assert_allclose(data(rho), data(expected), rtol=1e-10)
    residuals = newton_history(landau.form(rho, v, given + rho / 4, bcs=bcs[0]), rho)
    assert residuals[-2] < residuals[-3] ** 2 < 1e-6


def test_hexahedra():
    mesh = shared("cubes", 2)
    x, rho = fd.SpatialCoordinate(mesh), landau.cell_average(1, mesh)
    linear = 1 + x[0] + 2 * x[1] - x[2] / 2
    fd.solve(landau.form(rho, fd.TestFunction(cell_space(mesh)), bcs=landau.Dirichlet(linear, "on_boundary")) == 0, rho)
    np.testing.assert_allclose(data(rho), data(landau.cell_average(linear, mesh)), rtol=1e-10)


@pytest.mark.mpi
@pytest.mark.filterwarnings("error:Missing degree estimation")
def test_convolve_outside_a_model():
    mesh, kernel = shared("triangles", 4), landau.kernels.Gaussian(2.0, 0.3)
    rho = landau.cell_average(1 + fd.SpatialCoordinate(mesh)[0], mesh)
    space, expected = rho.function_space(), landau.Convolution(kernel, mesh).apply(rho)
    np.testing.assert_allclose(data(fd.Function(space).interpolate(landau.convolve(kernel, rho))), data(expected))
    v = fd.TestFunction(space)
    found = fd.assemble(landau.form(rho, v, drift=-fd.grad(landau.convolve(kernel, rho))))
    np.testing.assert_allclose(data(found), data(fd.assemble(landau.form(rho, v, expected))), atol=1e-12)
    with pytest.raises(landau.InputError, match="cannot hold the gradient"):
        landau.form(rho, v, landau.convolve(kernel, rho.dx(0)))
    with pytest.raises(landau.InputError, match="symbolic interpolate"):
        landau.form(rho, v, source=fd.interpolate(rho, fd.FunctionSpace(mesh, "CG", 1)).dx(0))
