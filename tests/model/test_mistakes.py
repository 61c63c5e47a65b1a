"""Each slip gives a clear error on every rank, and leaves the user's state alone."""

import math
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pytest
from support import WORLD, cellwise, data, from_cells, grid_cells, launch, make, moved, shared, stepper_for

import firedrake_landau as landau

pytestmark = pytest.mark.timeout(60)
on_all_ranks = pytest.mark.mpi
IS_LAST = WORLD.rank == WORLD.size - 1


@pytest.fixture
def rho():
    return cellwise(shared("triangles", 4), lambda c: 1 + c[:, 0])


@contextmanager
def refused(rho, message, error=landau.InputError):
    before = rho.dat.data_ro.copy()
    with pytest.raises(error, match=message):
        yield
    np.testing.assert_array_equal(rho.dat.data_ro, before)


@on_all_ranks
@pytest.mark.parametrize("space", [("CG", 1), ("DG", 1), "vector"])
def test_a_density_in_the_wrong_space(space):
    mesh = shared("triangles", 4)
    wrong = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0) if space == "vector" else fd.FunctionSpace(mesh, *space))
    for call in (
        lambda: stepper_for(wrong, 0.1),
        lambda: landau.limit_positivity(wrong),
        lambda: landau.steady_state(landau.Model(), wrong),
    ):
        with refused(wrong, "scalar DG0"):
            call()


@on_all_ranks
@pytest.mark.parametrize(("value", "message"), [(-1e-30, "negative"), (math.nan, "NaN"), (math.inf, "infinite")])
def test_a_bad_value_on_one_rank(rho, value, message):
    stepper = stepper_for(rho, 0.1)
    rho.dat.data[:IS_LAST] = value
    for call in (stepper.advance, lambda: stepper.run(1.0), lambda: stepper_for(rho, 0.1)):
        with refused(rho, message):
            call()
    assert float(stepper.t) == 0


@on_all_ranks
@pytest.mark.parametrize("dt", [0, -0.1, math.inf, math.nan])
def test_a_bad_step(rho, dt):
    stepper = stepper_for(rho, 0.1)
    stepper.dt.assign(dt)
    for call in (stepper.advance, lambda: stepper.run(1.0), lambda: stepper_for(rho, dt)):
        with refused(rho, "dt must be positive and finite"):
            call()


@on_all_ranks
def test_wrong_arguments(rho):
    model, scheme, t, dt = landau.Model(), landau.FirstOrder(), fd.Constant(0.0), fd.Constant(0.1)
    for arguments, options, message in [
        ((model, scheme, 0.0, dt), {}, r"t = Constant"),
        ((model, scheme, t, 0.1), {}, r"dt = Constant"),
        ((model, landau.FirstOrder, t, dt), {}, "instance"),
        ((scheme, scheme, t, dt), {}, "Model"),
        ((model, scheme, t, dt), {"face_value": "upwind"}, "face_value"),
        ((model, scheme, t, dt), {"solver_parameters": "fast"}, "solver_parameters"),
    ]:
        with refused(rho, message):
            landau.Stepper(*arguments, rho, **options)
    with refused(rho, "until"):
        stepper_for(rho, 0.1).run(-1.0)
    with pytest.raises(TypeError, match="potentail"):
        landau.Model(potentail=1)
    with refused(rho, "Dirichlet"):
        landau.Model(bcs=fd.DirichletBC(fd.FunctionSpace(rho.function_space().mesh(), "CG", 1), 0, 1))


@on_all_ranks
@pytest.mark.parametrize("term", ["potential", "source", "diffusivity", "decay", "drift", "bcs"])
def test_a_coefficient_that_turns_nan_on_one_rank(rho, term):
    field, t = landau.cell_average(1, rho.function_space().mesh()), fd.Constant(0.0)
    value = {"drift": (field, 0), "bcs": landau.Dirichlet(field, "on_boundary")}.get(term, field + t * rho)
    stepper = stepper_for(rho, 0.1, landau.SecondOrder(), t, **{term: value})
    stepper.run(0.1)
    field.dat.data[:] = math.nan if IS_LAST else 1
    with refused(rho, "NaN"):
        stepper.advance()
    assert float(t) == 0.1
    field.assign(1)
    stepper.advance()


@on_all_ranks
@pytest.mark.parametrize("term", ["diffusivity", "decay", "bcs"])
def test_a_negative_coefficient(rho, term):
    signed = fd.SpatialCoordinate(rho.function_space().mesh())[1] - 0.2
    with refused(rho, "negative somewhere"):
        stepper_for(rho, 0.1, **{term: landau.Dirichlet(signed, 1) if term == "bcs" else signed}).advance()


@on_all_ranks
def test_a_coefficient_on_another_mesh_or_of_the_wrong_shape(rho):
    other, x = shared("squares", 4), fd.SpatialCoordinate(rho.function_space().mesh())
    for model, message in [
        ({"potential": fd.SpatialCoordinate(other)[0]}, "another mesh"),
        ({"source": landau.cell_average(1, other)}, "another mesh"),
        ({"interaction": landau.Convolution(landau.kernels.Newtonian(), other)}, "another mesh"),
        ({"potential": x}, "must be a scalar"),
        ({"drift": x[0]}, r"shape \(2,\)"),
        ({"drift": (1, 2, 3)}, r"shape \(2,\)"),
        ({"potential": lambda x: x}, "UFL expression"),
        ({"interaction": lambda z: z[0]}, "Kernel"),
        ({"interaction": landau.Kernel(lambda z: x[0] * z[0] ** 2)}, "only its arguments"),
    ]:
        with refused(rho, message):
            stepper_for(rho, 0.1, **model)


@on_all_ranks
@pytest.mark.parametrize("function", [np.exp, math.exp, np.sqrt, lambda r: 1 if r < 1 else 0])
def test_numpy_in_a_kernel(rho, function):
    with refused(rho, "not with NumPy"):
        stepper_for(rho, 0.1, interaction=landau.Kernel(lambda z: function(fd.dot(z, z))))
    with refused(rho, "not with NumPy"):
        stepper_for(rho, 0.1, internal_energy=function)


@on_all_ranks
def test_boundary_ids(rho):
    for bcs, message in [
        (landau.Dirichlet(1, 7), r"Unknown boundary id 7.*\[1, 2, 3, 4, 'on_boundary'\]"),
        (landau.Inflow(1, "top"), "Unknown boundary id 'top'"),
        ([landau.Dirichlet(1, (1, 2)), landau.Outflow(2)], "more than one"),
        ([landau.Robin(1, 1, "on_boundary"), landau.Inflow(1, 3)], "more than one"),
    ]:
        with refused(rho, message):
            stepper_for(rho, 0.1, bcs=bcs)
    with refused(rho, "Unknown boundary id"):
        stepper_for(rho, 0.1).outflow(9)


@on_all_ranks
@pytest.mark.parametrize("energy", [None, lambda r: r**2])
@pytest.mark.parametrize("scheme", [landau.FirstOrder(), landau.SecondOrder(), landau.ForwardEuler()])
def test_a_source_that_drives_the_density_negative(rho, scheme, energy):
    sink, x = fd.Constant(0.0), fd.SpatialCoordinate(rho.function_space().mesh())
    stepper = stepper_for(rho, 1e-4, scheme, source=-sink * fd.conditional(x[0] < 0.2, 1, 0), internal_energy=energy)
    stepper.advance()
    sink.assign(3e4)
    with refused(rho, "drives the density negative", landau.PositivityError):
        stepper.advance()


@on_all_ranks
@pytest.mark.parametrize(("place", "message"), [((0.75, 0.5), "zero volume"), ((0.8, 0.3), "tangled")])
def test_broken_cells(place, message):
    points, cells = grid_cells(4)
    points[12] = place
    with pytest.raises(landau.MeshError, match=message):
        stepper_for(fd.Function(fd.FunctionSpace(from_cells(points, cells), "DG", 0)), 0.1)


@on_all_ranks
@pytest.mark.parametrize("kind", ["interval", "squares", "cubes", "split cubes"])
def test_folded_meshes(kind):
    mesh = moved(make(kind, 4), lambda x: np.where(np.arange(x.shape[1]) == 0, np.abs(x - 0.45), x))
    with pytest.raises(landau.MeshError, match="tangled"):
        landau.cell_volumes(mesh)


@on_all_ranks
def test_moved_coordinates_are_refused_and_then_followed():
    mesh = make("triangles", 4)
    rho, convolution = landau.cell_average(1, mesh), landau.Convolution(landau.kernels.Newtonian(), mesh)
    stepper = stepper_for(rho, 0.1)
    moved(mesh, lambda x: 2 * x)
    for call in (stepper.advance, stepper.mass, lambda: convolution.apply(rho)):
        with refused(rho, "coordinates have changed", landau.MeshError):
            call()
    assert stepper_for(rho, 0.1).mass() == pytest.approx(4)


@on_all_ranks
def test_curved_coordinates():
    with pytest.raises(landau.MeshError, match="curved"):
        landau.cell_average(1, fd.UnitIcosahedralSphereMesh(1, degree=2))


@on_all_ranks
def test_work_that_would_not_fit_is_refused_with_an_estimate(monkeypatch):
    mesh = shared("triangles", 32)
    rho, kernel = landau.cell_average(1, mesh), landau.kernels.Gaussian()
    monkeypatch.setattr(landau.support.memory, "available_bytes", lambda: 1e5)
    for call in (
        lambda: stepper_for(rho, 0.1, options={"solver_parameters": "direct"}).advance(),
        lambda: landau.Convolution(kernel, mesh, method="tree"),
        lambda: landau.Convolution(kernel, mesh, method="lowrank"),
        lambda: landau.Convolution(kernel, shared("squares", 32), method="fft"),
    ):
        with refused(rho, r"would need about [\d.e-]+ GB", MemoryError):
            call()
    stepper_for(rho, 0.1, options={"solver_parameters": "iterative"}).advance()
    assert data(rho) == pytest.approx(1)


IMPORT = """
import sys, types, numpy
complex_build = types.SimpleNamespace(ScalarType=numpy.dtype(complex))
sys.modules.update({modules})
try:
    import firedrake_landau
except ImportError as error:
    print(error)
"""


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    ("modules", "message"),
    [
        ("{'firedrake': None}", "needs Firedrake"),
        ("{'firedrake': complex_build, 'firedrake.utils': complex_build}", "needs a real"),
    ],
)
def test_a_missing_or_complex_firedrake(modules, message, ranks):
    assert launch("-c", IMPORT.format(modules=modules), ranks=ranks, timeout=50).stdout.count(message) == ranks


@on_all_ranks
def test_slips_that_would_otherwise_be_ignored(rho):
    with pytest.raises(AttributeError):
        landau.Model().source = 1.0
    if WORLD.size > 1:
        with refused(rho, "same on every rank"):
            stepper_for(rho, 0.1).run(1.0 + WORLD.rank)
        with refused(rho, "same on every rank"):
            stepper_for(rho, 0.1 + WORLD.rank)
