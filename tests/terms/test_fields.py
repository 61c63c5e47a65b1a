"""Each datum of a ``Field`` against an exact answer, also where it holds densities or fields."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, pi
from support import centroids, data, fixed, integral, mixture_stepper, nodal, shared, stepper_for

import firedrake_landau as landau

pytestmark = pytest.mark.mpi
on_lines_and_triangles = pytest.mark.parametrize(("kind", "n"), [("interval", 40), ("triangles", 12)])


def on_side(phi, side):
    return fd.assemble(phi * fd.ds(side))


def solve_fields(mesh, *fields, density=1.0):
    """The fields of a density that they do not act on."""
    rho = density if isinstance(density, fd.Function) else landau.cell_average(density, mesh)
    stepper_for(rho, 1.0, fields=list(fields)).run(0.0)


@pytest.mark.parametrize("term", [{"charges": 0, "fluxes": {2: 1}}, {"charges": 0, "source": 2}, {"charges": 2}])
def test_each_load_has_its_sign_and_size(term):
    phi = nodal(mesh := shared("interval", 40))
    solve_fields(mesh, landau.Field(phi, strength=0, bcs=fixed(phi, 0, 1), **term))
    assert on_side(phi, 2) == pytest.approx(1, rel=1e-12)


@on_lines_and_triangles
def test_a_source_that_holds_the_field(kind, n):
    phi = nodal(mesh := shared(kind, n))
    solve_fields(mesh, landau.Field(phi, strength=0, source=-30 * phi, bcs=fixed(phi, 0, (1, 2))))
    assert fd.assemble(phi * fd.dx) == pytest.approx((1 - np.tanh(30**0.5 / 2) / (30**0.5 / 2)) / 30, rel=0.01)


@on_lines_and_triangles
def test_stern_layers_anchor_a_field(kind, n):
    phi = nodal(mesh := shared(kind, n))
    solve_fields(mesh, landau.Field(phi, 0, fluxes={1: 2 * (1 - phi), 2: 2 * (2 - phi)}))
    assert (on_side(phi, 1), on_side(phi, 2)) == pytest.approx((1.25, 1.75), rel=1e-10)


@on_lines_and_triangles
@pytest.mark.parametrize("order", [1, -1])
def test_a_chain_of_fields_in_either_order(kind, n, order):
    mesh = shared(kind, n)
    first, second = nodal(mesh), nodal(mesh)
    fields = [landau.Field(first, 3, strength=0, screening=1), landau.Field(second, 0, screening=2, source=first**2)]
    solve_fields(mesh, *fields[::order])
    assert fd.assemble(second * fd.dx) == pytest.approx(4.5, rel=1e-10)


@on_lines_and_triangles
def test_boundary_values_follow_every_way_of_changing_them(kind, n):
    phi = nodal(mesh := shared(kind, n))
    condition = fixed(phi, 1.0, 1)
    stepper = stepper_for(landau.cell_average(1, mesh), 0.1, fields=landau.Field(phi, 0, bcs=condition))
    live, given = fd.Constant(3.0), nodal(mesh).assign(7)
    for change, value in [
        (lambda: setattr(condition, "function_arg", live), 3),
        (lambda: live.assign(4), 4),
        (condition.homogenize, 0),
        (condition.restore, 1),
        (lambda: condition.set_value(given), 7),
    ]:
        change()
        stepper.advance()
        assert on_side(phi, 2) == pytest.approx(value)


@pytest.mark.most_ranks(2)
def test_poisson_boltzmann_from_a_flat_start():
    mesh = fd.IntervalMesh(400, 8)
    phi, (x,) = nodal(mesh, 2), fd.SpatialCoordinate(mesh)
    solve_fields(mesh, landau.Field(phi, 0, source=-2 * fd.sinh(phi), fluxes={1: 2 * np.sqrt(2) * np.sinh(3.0)}))
    assert on_side(phi, 1) == pytest.approx(6, rel=1e-3)
    assert fd.errornorm(np.tanh(1.5) * fd.exp(-np.sqrt(2) * x), phi.interpolate(fd.tanh(phi / 4))) < 1e-4


@pytest.mark.most_ranks(2)
def test_a_permittivity_and_a_screening_that_hold_state():
    """With permittivity 1 + φ, the quantity φ + φ²/2 is linear."""
    phi, other = nodal(mesh := shared("interval", 40)), nodal(mesh)
    rho = landau.cell_average(2, mesh)
    ends = [fixed(phi, 0, 1), fixed(phi, 2, 2)]
    fields = landau.Field(phi, 0, permittivity=1 + phi, bcs=ends), landau.Field(other, 6, strength=0, screening=rho**2)
    solve_fields(mesh, *fields, density=rho)
    assert fd.assemble(phi * fd.dx) == pytest.approx(26 / 12 - 1, rel=1e-3)
    assert fd.assemble(other * fd.dx) == pytest.approx(3)
    with pytest.raises(landau.InputError, match="permittivity must be positive"):
        solve_fields(mesh, landau.Field(phi, 0, permittivity=1 - rho, bcs=ends), density=rho)


@on_lines_and_triangles
def test_a_fields_boundary_data_sees_the_density_at_the_surface(kind, n):
    """The steady density runs from 3 to 1. Its cell values next to the ends would be off by a cell."""
    phi, other = nodal(mesh := shared(kind, n)), nodal(mesh)
    rho = landau.cell_average(1, mesh)
    fields = [
        landau.Field(phi, 0, bcs=fixed(phi, rho**2, 1), fluxes={2: 5 * rho}),
        landau.Field(other, 0, bcs=fixed(other, phi, 2)),
    ]
    model = landau.Model(bcs=[landau.Inflow(2, 1), landau.Robin(phi / 7, 0, 2)], fields=fields)
    landau.steady_state(model, rho, stable=False)
    assert (on_side(phi, 1), on_side(phi, 2), on_side(other, 1)) == pytest.approx((9, 14, 14), rel=1e-8)


@on_lines_and_triangles
@pytest.mark.parametrize("how", ["source", "gradient", "varying charge"])
def test_keller_segel_written_in_other_ways(kind, n, how):
    mesh = shared(kind, n)
    x, c = fd.SpatialCoordinate(mesh)[0], nodal(mesh)
    rho, chi = landau.cell_average(1 + 1e-3 * cos(pi * x), mesh), 6.0
    model = {
        "source": {"fields": landau.Field(c, 0, screening=1, source=rho**2 / 2), "potential": -chi * c},
        "gradient": {"fields": landau.Field(c, strength=0, screening=1), "drift": chi * fd.grad(c)},
        "varying charge": {"fields": landau.Field(c, landau.cell_average(2, mesh), strength=-chi / 4, screening=1)},
    }[how]
    stepper_for(rho, 0.02, landau.SecondOrder(), **model).run(0.1)
    rate = np.pi**2 * (1 - chi / (1 + np.pi**2))
    assert np.ptp(data(rho)) / np.ptp(np.cos(np.pi * centroids(mesh)[:, 0])) == pytest.approx(
        1e-3 * np.exp(-0.1 * rate), rel=0.02
    )


@pytest.mark.parametrize(
    ("kind", "n", "grounded"), [("interval", 40, True), ("interval", 40, False), ("triangles", 12, True)]
)
@pytest.mark.parametrize("scheme", [landau.FirstOrder(), landau.SecondOrder()])
def test_the_electroneutral_limit_is_ambipolar_diffusion(kind, n, grounded, scheme):
    """With diffusivities 1 and 3 the salt diffuses at 3/2, and φ = ln(c) / 2 up to a constant."""
    phi, x = nodal(mesh := shared(kind, n)), fd.SpatialCoordinate(mesh)[0]
    ions = [landau.cell_average(1 + cos(pi * x) / 2, mesh) for _ in range(2)]
    field = landau.Field(phi, [1, -1], permittivity=1e-12, bcs=[fixed(phi, 0, 1)] * grounded)
    mixture_stepper(ions, 0.005, scheme, [{}, {"diffusivity": 3}], fields=field).run(0.04)
    size = np.exp(-1.5 * np.pi**2 * 0.04) / 2
    for ion in ions:
        assert 2 * integral(ion, np.cos(np.pi * centroids(mesh)[:, 0])) == pytest.approx(size, rel=0.03)
    assert on_side(phi, 1) - on_side(phi, 2) == pytest.approx(np.log((1 + size) / (1 - size)) / 2, rel=0.04)


def test_no_permittivity_names_the_remedy():
    phi = nodal(mesh := shared("interval", 40))
    for zero in (0, fd.Constant(0.0)):
        with pytest.raises(landau.InputError, match="electroneutral limit give it a tiny value"):
            stepper_for(landau.cell_average(1, mesh), 0.1, fields=landau.Field(phi, permittivity=zero)).advance()


@pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")
def test_a_charged_start_leaves_no_ringing_in_the_field():
    phi, (x,) = nodal(mesh := shared("interval", 40)), fd.SpatialCoordinate(mesh)
    ions = [landau.cell_average(1 + size * cos(pi * x), mesh) for size in (0.5, 0.4)]
    field, drops = landau.Field(phi, [1, -1], permittivity=1e-12, bcs=fixed(phi, 0, 1)), []
    stepper = mixture_stepper(ions, 0.005, landau.SecondOrder(), [{}, {"diffusivity": 3}], fields=field)
    stepper.run(
        0.03, callbacks=lambda _: drops.append(-on_side(phi, 2) / np.log(data(ions[0]).max() / data(ions[0]).min()))
    )
    np.testing.assert_allclose(drops[1:], 0.5, rtol=0.02)
