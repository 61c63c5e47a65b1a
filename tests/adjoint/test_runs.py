"""Schemes, callbacks, mixtures and the other calls on the tape."""

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake.adjoint import annotate_tape, get_working_tape
from gradients import assert_differentiated, number, recorded, slope
from support import mixture_stepper, nodal, shared, stepper_for

import firedrake_landau as landau
from firedrake_landau import kernels

SCHEMES = [landau.FirstOrder(), landau.EnergyStable(), landau.SecondOrder(), landau.BDF()]


def moment(rho):
    return fd.assemble(fd.SpatialCoordinate(rho.function_space().mesh())[0] * rho**2 * fd.dx)


def in_cells(mesh, *expressions):
    return [fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(each) for each in expressions]


def test_the_variance_in_a_well():
    """σ² = 1/a + (1/4 − 1/a) exp(−2at), at a = 2 and t = 1/2."""
    mesh = fd.IntervalMesh(400, -5, 5)
    (x,) = fd.SpatialCoordinate(mesh)

    def variance(a):
        rho = landau.cell_average(fd.exp(-2 * x**2), mesh, mass=1)
        stepper_for(rho, 1e-3, landau.BDF(), potential=a * x**2 / 2).run(0.5, tolerance=1e-7)
        return fd.assemble(x**2 * rho * fd.dx)

    functional = recorded(variance, number(mesh, 2.0))
    assert float(functional.functional) == pytest.approx(0.4661662, rel=5e-4)
    assert slope(functional.derivative(), number(mesh, 1.0)) == pytest.approx(-0.1823324, rel=5e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_the_initial_density_and_misfits_in_callbacks(scheme):
    x, y = fd.SpatialCoordinate(mesh := shared("triangles", 4))

    def cost(start):
        rho, t, misfits = fd.Function(start.function_space()).assign(start), fd.Constant(0.0), []
        stepper = stepper_for(rho, 0.01, scheme, t, interaction=kernels.Newtonian(5), potential=fd.sin(20 * t) * x)
        stepper.run(0.06, callbacks=landau.Callback(lambda _: misfits.append(moment(rho)), every=0.02))
        stepper.advance()
        return sum(misfits) + moment(rho)

    assert_differentiated(cost, *in_cells(mesh, 1 + x * y, fd.cos(3 * x)))


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.filterwarnings("error:At these controls")
def test_a_run_with_a_tolerance(scheme):
    """The gradient is that at the recorded steps, so the runs that are not taped take those too."""
    (x,), steps = fd.SpatialCoordinate(mesh := shared("interval", 16)), []

    def cost(a):
        rho = landau.cell_average(1 + fd.cos(np.pi * x) / 2, mesh)
        stepper = stepper_for(rho, 1e-5, scheme, potential=a * fd.cos(np.pi * x), decay=rho)
        if annotate_tape() or not steps:
            steps[:] = stepper.run(0.02, tolerance=1e-5).dt[1:]
        else:
            for dt in steps:
                stepper.dt.assign(dt)
                stepper.advance()
        return moment(rho)

    cost(number(mesh, 0.3))
    assert max(steps) > 10 * steps[0]
    assert_differentiated(cost, number(mesh, 0.3))


def test_a_replay_far_from_its_recorded_steps_warns():
    (x,) = fd.SpatialCoordinate(mesh := shared("interval", 16))

    def cost(a):
        rho, t = landau.cell_average(1 + x, mesh), fd.Constant(0.0)
        stepper_for(rho, 1e-3, landau.BDF(), t, source=5 + 5 * fd.sin(a * t)).run(1.0, tolerance=1e-4)
        return moment(rho)

    functional = recorded(cost, number(mesh, 0.1))
    with pytest.warns(landau.AccuracyWarning, match="Record the run again"):
        functional(number(mesh, 60.0))


@pytest.mark.mpi
@pytest.mark.parametrize("face_value", ["reconstructed", "pointwise"])
def test_face_values(face_value):
    x, y = fd.SpatialCoordinate(mesh := shared("triangles", 4))

    def cost(a):
        rho, model = (
            landau.cell_average(1 + x * y, mesh),
            landau.Model(potential=a * x * x + y, interaction=kernels.Newtonian(3)),
        )
        landau.Stepper(model, landau.BDF(), fd.Constant(0.0), fd.Constant(0.01), rho, face_value=face_value).run(0.03)
        return moment(rho)

    assert_differentiated(cost, number(mesh, 2.0))


@pytest.mark.mpi
def test_ions_that_react_with_a_number_and_a_mixed_control():
    x, y = fd.SpatialCoordinate(mesh := shared("triangles", 4))
    space = fd.FunctionSpace(mesh, "DG", 0) * fd.VectorFunctionSpace(mesh, "CG", 1)
    control, direction = fd.Function(space), fd.Function(space)
    for function, size in ((control, 1), (direction, fd.cos(2 * x))):
        function.sub(0).interpolate(size * (1 + y)), function.sub(1).interpolate(size * fd.as_vector([1 + x, 2 - y]))

    def cost(data):
        rate, pair = fd.split(data)
        *ions, stock = rho = [*(landau.cell_average(1 + z, mesh) for z in (x, y)), number(mesh, 1.0)]
        species = [{"diffusivity": pair[0]}, {"potential": pair[1]}, {"source": landau.integral(ions[0])}]
        reactions = [landau.Reaction(rate * stock * ions[0] * ions[1], [-1, -1, 0])]
        field = landau.Field(phi := nodal(mesh), [1, -1, 0], permittivity=0.01)
        stepper = mixture_stepper(rho, 0.02, landau.BDF(), species, reactions=reactions, fields=[field])
        stepper.run(0.06)
        return fd.assemble((ions[0] ** 2 + phi * x + stock) * fd.dx)

    assert_differentiated(cost, control, direction)


def test_a_control_that_changes_between_steps():
    (x,) = fd.SpatialCoordinate(mesh := shared("interval", 16))

    def cost(a):
        rho, now = landau.cell_average(1 + x, mesh), number(mesh, 0.0)
        stepper = stepper_for(rho, 0.01, landau.SecondOrder(), potential=now * x)
        for step in range(4):
            now.assign(a * step)
            stepper.advance()
        return moment(rho)

    assert_differentiated(cost, number(mesh, 1.0))


def test_a_control_at_the_edge_of_its_domain():
    """A decay cannot be negative. Two steps leave the mass (1 + a dt)⁻²."""
    mesh = shared("interval", 16)

    def mass(a):
        stepper_for(rho := landau.cell_average(1, mesh), 0.1, decay=a).run(0.2)
        return fd.assemble(rho * fd.dx)

    assert slope(recorded(mass, number(mesh, 0.0)).derivative(), number(mesh, 1.0)) == pytest.approx(-0.2)


def test_a_step_that_fails_leaves_the_tape_sound():
    (x,) = fd.SpatialCoordinate(mesh := shared("interval", 16))

    def cost(a):
        rho, supply = landau.cell_average(1 + x, mesh), fd.Constant(-1e3)
        stepper = stepper_for(rho, 0.1, potential=a * x, source=supply)
        with pytest.raises(landau.PositivityError):
            stepper.advance()
        supply.assign(1.0)
        stepper.advance()
        return moment(rho)

    assert_differentiated(cost, number(mesh, 1.0))


def test_a_checkpoint_schedule():
    (x,) = fd.SpatialCoordinate(mesh := shared("interval", 16))

    def cost(a):
        steps = range(6)
        if annotate_tape():
            get_working_tape().enable_checkpointing(Revolve(6, 2))
            steps = get_working_tape().timestepper(iter(steps))
        stepper = stepper_for(rho := landau.cell_average(1 + a * x, mesh), 0.01, landau.BDF(), potential=a * x)
        for _ in steps:
            stepper.advance()
        return moment(rho)

    assert_differentiated(cost, number(mesh, 1.0), with_tangent=False)


@pytest.mark.mpi
def test_blocks_that_forget_their_steps_give_the_same(monkeypatch):
    x, y = fd.SpatialCoordinate(mesh := shared("triangles", 4))

    def cost(a):
        rho = landau.cell_average(1 + x * y, mesh)
        stepper_for(rho, 0.01, landau.BDF(), interaction=kernels.Newtonian(a), decay=rho).run(0.1)
        return moment(rho)

    monkeypatch.setattr("firedrake_landau.adjoint.calls._BLOCK_BYTES", 1500 / mesh.comm.size)  # It is for each rank.
    monkeypatch.setattr("firedrake_landau.tape.block._KEPT_BYTES", 0)
    blocks = assert_differentiated(cost, number(mesh, 3.0)).tape.get_blocks()
    kept = [bool(block.results) for block in blocks if hasattr(block, "results")]
    assert len(kept) > 4 and not any(kept[2:-1])


@pytest.mark.mpi
@pytest.mark.parametrize("weighting", ["volume", "paper"])
def test_the_limiter(weighting):
    x, y = fd.SpatialCoordinate(mesh := shared("triangles", 6))

    def cost(start):
        rho = fd.Function(start.function_space()).assign(start)
        assert landau.limit_positivity(rho, weighting=weighting).largest_set > 2
        return moment(rho)

    assert_differentiated(cost, *in_cells(mesh, 0.6 + fd.cos(7 * x + 2 * y * y), 1 + fd.sin(9 * y)), shift=1e-6)


def test_a_step_that_is_limited():
    (x,) = fd.SpatialCoordinate(mesh := shared("interval", 32))

    def cost(a):
        rho = landau.cell_average(1e-3 + fd.exp(-2000 * (x - 0.43) ** 2), mesh)
        stepper = stepper_for(rho, 1e-5, landau.SecondOrder(), diffusivity=a)
        stepper.advance()
        stepper.dt.assign(0.003)
        stepper.advance()
        assert stepper.limiter_report.cells_limited
        return moment(rho)

    assert_differentiated(cost, number(mesh, 1.0))


CALLS = {
    "cell_average": lambda a, rho, x: landau.cell_average(fd.exp(a * x[0]), rho.function_space().mesh(), mass=2),
    "around an axis": lambda a, rho, x: (
        landau.cell_average(a * a, rho.function_space().mesh(), mass=2, symmetry="axial") + a
    ),
    "apply": lambda a, rho, x: landau.Convolution(kernels.Gaussian(1, 0.3), rho.function_space().mesh()).apply(rho),
    "rhs": lambda a, rho, x: stepper_for(rho, 1.0, potential=a * x[0], interaction=kernels.Newtonian()).rhs(),
    "steady mass": lambda a, rho, x: landau.steady_state(landau.Model(potential=x[0]), rho) and rho,
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", CALLS)
def test_other_calls(name):
    x = fd.SpatialCoordinate(mesh := shared("triangles", 4))
    a, direction = (fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(f) for f in (1 + x[1], x[0] ** 2))

    def cost(a):
        return fd.assemble(x[0] * CALLS[name](a, landau.cell_average(a * a, mesh), x) ** 2 * fd.dx)

    assert_differentiated(cost, a, direction)
