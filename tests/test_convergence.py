"""Orders of convergence against manufactured solutions, which carry flux."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, div, dot, grad, pi, sin
from support import (
    cellwise,
    data,
    fitted_order,
    gmsh,
    l1_error,
    make,
    march,
    shared,
    stepper_for,
    temporal_order,
    volumes,
)

import firedrake_landau as landau


def spatial_error(mesh, periodic=False, **options):
    """The solution grows linearly in time, so backward Euler adds no error of its own."""
    x, t = fd.SpatialCoordinate(mesh), fd.Constant(0.0)
    wave = np.prod([cos((2 if periodic else 1) * pi * component) for component in x], dtype=object)
    exact, potential = (1 + t) * (2 + wave), wave / 2
    source = 2 + wave - div(grad(exact) + exact * grad(potential))
    rho = landau.cell_average(exact, mesh)
    stepper_for(rho, 0.25, landau.FirstOrder(1.0), t, options, potential=potential, source=source).run(0.5)
    return l1_error(rho, exact)


def order_over(meshes, error):
    sizes = [len(volumes(mesh)) ** (-1 / mesh.topological_dimension) for mesh in meshes]
    order = fitted_order(sizes, [error(mesh) for mesh in meshes])
    print(f"order {order:.2f}")
    return order


@pytest.mark.parametrize(
    ("kind", "sizes", "least"),
    [
        ("interval", (32, 64, 128, 256), 1.8),
        ("split squares", (8, 16, 32), 1.8),
        pytest.param("triangles", (8, 16, 32), 1.8, marks=pytest.mark.mpi),
        ("stretched", (8, 16, 32), 1.8),
        ("torus", (8, 16, 32), 1.8),
        ("extruded line", (8, 16, 32), 1.8),
        ("tetrahedra", (4, 8, 12), 1.7),
        ("hexahedra", (6, 10, 16), 1.7),
        ("prisms", (4, 8, 12), 1.7),
        ("periodic cube", (6, 9, 12), 1.7),
    ],
)
def test_second_order_in_space(kind, sizes, least):
    periodic = kind in ("torus", "periodic cube")
    assert order_over([shared(kind, n) for n in sizes], lambda mesh: spatial_error(mesh, periodic)) >= least


def test_second_order_on_gmsh_quadrilaterals():
    assert order_over([gmsh(f"quadrilaterals_{n}") for n in (8, 16, 32)], spatial_error) >= 1.8


@pytest.mark.mpi
def test_second_order_with_pointwise_face_values():
    meshes = [shared("triangles", n) for n in (8, 16, 32)]
    assert order_over(meshes, lambda mesh: spatial_error(mesh, face_value="pointwise")) >= 1.8


@pytest.mark.parametrize("kind", ["sphere", "cubed sphere"])
def test_second_order_on_the_sphere(kind):
    def error(mesh):
        x, t = fd.SpatialCoordinate(mesh), fd.Constant(0.0)
        z = x[2] / fd.sqrt(dot(x, x))
        exact = (1 + t) * (2 + z)
        # For a function of z alone the surface divergence of f ∇z is ((1 - z²) f)′; here f = (1 + t)(3 + z).
        source = 2 + z - (1 + t) * (1 - z**2 - 2 * z * (3 + z))
        rho = landau.cell_average(exact, mesh)
        stepper_for(rho, 0.25, landau.FirstOrder(1.0), t, potential=z, source=source).run(0.5)
        return l1_error(rho, exact)

    assert order_over([make(kind, n) for n in (4, 8, 16)], error) >= 1.8


@pytest.mark.mpi
@pytest.mark.parametrize("pattern", [(1,), (1, 3)])
@pytest.mark.most_ranks(2)
def test_second_order_in_time_with_interaction(pattern):
    mesh = shared("triangles", 8)
    x = fd.SpatialCoordinate(mesh)
    interaction = landau.Convolution(landau.kernels.Newtonian(12.0), mesh)

    def solve(count):
        rho = landau.cell_average(1 + cos(pi * x[0]) / 2, mesh)
        march(stepper_for(rho, 1.0, landau.SecondOrder(), interaction=interaction), 0.1, count, pattern)
        return data(rho)

    assert temporal_order(solve) > 1.85


@pytest.mark.parametrize(
    ("scheme", "counts"), [(landau.FirstOrder(), (10, 20, 40)), (landau.ForwardEuler(), (40, 80, 160))]
)
def test_first_order_in_time(scheme, counts):
    mesh = shared("triangles", 4)
    x = fd.SpatialCoordinate(mesh)

    def solve(count):
        rho = landau.cell_average(1 + cos(pi * x[0]) / 2, mesh)
        march(stepper_for(rho, 1.0, scheme, potential=x[1], interaction=landau.kernels.Gaussian(2, 0.3)), 0.05, count)
        return data(rho)

    assert 0.9 < temporal_order(solve, counts) < 1.2


@pytest.mark.mpi
@pytest.mark.most_ranks(2)
def test_second_order_with_the_limiter_active_on_a_solution_that_touches_zero():
    """ρ = (1 + cos 2π(x - t))⁴ at the centroids, with the source that makes it exact in space."""
    mesh = shared("torus", 16)
    t, potential = fd.Constant(0.0), sin(2 * pi * fd.SpatialCoordinate(mesh)[1])
    operator = stepper_for(landau.cell_average(1.0, mesh), 1.0, potential=potential)
    source, clock = 0, fd.variable(t)
    for k, size in enumerate((35 / 8, 7, 3.5, 1, 1 / 8)):
        for in_space, in_time in ((np.cos, cos), (np.sin, sin))[: 1 + bool(k)]:
            mode = cellwise(mesh, lambda c, k=k, wave=in_space: wave(2 * np.pi * k * c[:, 0]))
            amplitude = size * in_time(2 * pi * k * clock)
            source += (fd.diff(amplitude, clock) * mode if k else 0) - amplitude * operator.rhs(mode)

    def exact(time):
        return cellwise(mesh, lambda c: (1 + np.cos(2 * np.pi * (c[:, 0] - time))) ** 4)

    errors, counts = [], (20, 40, 80)
    for count in counts:
        rho, limited = exact(0), []
        stepper = stepper_for(rho, 0.3 / count, landau.SecondOrder(), t.assign(0), potential=potential, source=source)
        history = stepper.run(0.3, callbacks=lambda s, log=limited: log.append(s.limiter_report.cells_limited))
        assert sum(map(bool, limited)) >= 10
        assert history.minimum.min() >= 0
        errors.append(np.abs(data(rho) - data(exact(0.3))).mean())
    print(f"order {-fitted_order(counts, errors):.2f}")
    assert -fitted_order(counts, errors) > 1.85
