"""Models whose unknowns or solvers differ from the plain case."""

import firedrake as fd
import pytest
from gradients import assert_differentiated, number
from support import mixture_stepper, nodal, shared, stepper_for

import firedrake_landau as landau
from firedrake_landau import kernels


def surface(a, mesh, x):
    skin = fd.Submesh(mesh, 1, 1)
    bulk, bound = rho = [landau.cell_average(1 + x[1], mesh), landau.cell_average(0, skin)]
    reaction = landau.Reaction(a * bulk * (1 - bound) - bound, [-1, 1], on=1)
    mixture_stepper(rho, 0.05, landau.BDF(), [{}, {}], reactions=[reaction]).run(0.15)
    return bulk


def mixed_density(a, mesh, x):
    rho = fd.Function(fd.FunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "DG", 0))
    first, second = fd.split(rho.interpolate(fd.as_vector([a + x[0], 1 + x[1]])))
    stepper = mixture_stepper(rho, 0.02, landau.SecondOrder(), [{}, {"potential": a * first}])
    stepper.run(0.06, callbacks=lambda _: None)
    return second


def no_storage(a, mesh, x):
    rho = [landau.cell_average(1 + x[0], mesh) for _ in range(2)]
    species = [{"decay": rho[1]}, {"capacity": 0, "decay": 1, "source": a * rho[0]}]
    mixture_stepper(rho, 0.02, landau.SecondOrder(), species).run(0.06)
    return rho[0] + rho[1]


def vacuum(a, mesh, x):
    rho = landau.cell_average(fd.conditional(x[0] < 0.3, a, 0), mesh)
    stepper_for(rho, 0.01, landau.BDF(), internal_energy=lambda r: r**3).run(0.03)
    return rho


def ions_by_blocks(a, mesh, x):
    rho, phi = [landau.cell_average(1 + z * a, mesh) for z in x], nodal(mesh)
    fields, options = [landau.Field(phi, [1, -1], permittivity=1e-4)], {"solver_parameters": "iterative"}
    mixture_stepper(rho, 0.01, landau.FirstOrder(), [{}, {"diffusivity": a}], None, options, fields=fields).run(0.02)
    return rho[0] + phi


def floating_field(a, mesh, x):
    rho = landau.cell_average(1 + x[0], mesh)
    stepper_for(rho, 0.02, landau.EnergyStable(), fields=landau.Field(phi := nodal(mesh), strength=-5 * a)).run(0.06)
    return rho + phi


def width_in_a_tree(a, mesh, x):
    rho = landau.cell_average(1 + x[0], mesh)
    interaction = landau.Convolution(kernels.Gaussian(20, a / 5), mesh, 1e-10, method="tree")
    stepper_for(rho, 0.01, interaction=interaction).run(0.02)
    return rho


def real_clock_in_a_coefficient(a, mesh, x):
    rho, t, dt = landau.cell_average(1 + x[0], mesh), number(mesh, 0.0), number(mesh, 0.02)
    stepper = landau.Stepper(landau.Model(source=a * t * x[0], decay=10 * dt), landau.BDF(), t, dt, rho)
    stepper.run(0.05), stepper.run(0.1)
    return rho


def values_written_by_hand(a, mesh, x):
    fd.assemble((rho := landau.cell_average(1, mesh)) * fd.dx)  # The tape now holds a copy.
    rho.dat.data[:] += landau.cell_centroids(mesh)[:, 0]
    stepper_for(rho, 0.02, decay=a).run(0.04)
    return rho


MODELS = [surface, mixed_density, no_storage, vacuum, ions_by_blocks, floating_field, width_in_a_tree]


@pytest.mark.mpi
@pytest.mark.parametrize("model", [*MODELS, real_clock_in_a_coefficient, values_written_by_hand])
def test_gradient(model):
    mesh = shared("split squares", {ions_by_blocks: 42, width_in_a_tree: 20}.get(model, 4))
    x = fd.SpatialCoordinate(mesh)
    assert_differentiated(lambda a: fd.assemble(x[0] * model(a, mesh, x) ** 2 * fd.dx(mesh)), number(mesh, 1.1))
