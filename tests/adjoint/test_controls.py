"""Each kind of control, as one number and as a function in space, through runs and steady states."""

import firedrake as fd
import pytest
from gradients import assert_differentiated, number
from support import mixture_stepper, nodal, shared, stepper_for

import firedrake_landau as landau
from firedrake_landau import kernels


def field(mesh, strength, implicit=None, value=0.0, **data):
    phi = nodal(mesh)
    bcs = fd.DirichletBC(phi.function_space(), value, 1)
    return {"fields": landau.Field(phi, strength=strength, bcs=bcs, implicit=implicit, **data)}


# The terms of a model, from the control a, the density and the coordinates.
ANYWHERE = {
    "potential": lambda a, rho, x: {"potential": a * x[0], "bcs": [landau.Dirichlet(1, 1), landau.Outflow(2)]},
    "diffusivity": lambda a, rho, x: {"diffusivity": a**2, "potential": x[1], "bcs": landau.Dirichlet(2, 1)},
    "nonlinear diffusivity": lambda a, rho, x: {"diffusivity": 1 + a * rho, "bcs": landau.Dirichlet(2, 1)},
    "factor of a tensor": lambda a, rho, x: {
        "diffusivity": a * fd.as_matrix([[2, 0], [0, 1]]),
        "source": 1,
        "decay": x[0],
    },
    "drift": lambda a, rho, x: {"drift": fd.as_vector([a * a * (1 + x[1]), x[0] ** 2]), "bcs": landau.Outflow(2)},
    "source": lambda a, rho, x: {"source": fd.exp(a * x[1]), "decay": 1},
    "decay": lambda a, rho, x: {"source": 1, "decay": a * a * rho},
    "Dirichlet": lambda a, rho, x: {"bcs": landau.Dirichlet(a, 1), "internal_energy": lambda r: r**2},
    "Robin": lambda a, rho, x: {"bcs": [landau.Robin(a, 2 * a, 1), landau.Inflow(a * x[1], 2)]},
    "convolve": lambda a, rho, x: {"potential": a * landau.convolve(kernels.Gaussian(1, 0.3), rho)},
    "integral": lambda a, rho, x: {"source": 1, "decay": landau.integral(a * rho)},
    "lagged field": lambda a, rho, x: field(rho.function_space().mesh(), -2, value=a, permittivity=a, source=a * a),
    "repulsive field": lambda a, rho, x: field(
        rho.function_space().mesh(), 2, value=a, permittivity=a, source=a, fluxes={2: a}
    ),
    "nonlinear field": lambda a, rho, x: field(rho.function_space().mesh(), -1, screening=a * rho, source=a),
}
NUMBERS_ONLY = {
    "strength": lambda a, rho, x: {"interaction": kernels.Newtonian(a)},
    "width": lambda a, rho, x: {"interaction": kernels.Gaussian(2, a / 4)},
    "lopsided kernel": lambda a, rho, x: {"interaction": landau.Kernel(lambda z: a * fd.exp(z[0]), symmetric=False)},
    "internal_energy": lambda a, rho, x: {"internal_energy": lambda r: a * r**2, "potential": x[0]},
    "charge": lambda a, rho, x: field(rho.function_space().mesh(), 2, charges=a),
    "position of a jump": lambda a, rho, x: {"source": fd.conditional(x[0] < a / 2, 1, 0), "decay": 1},
}
TERMS = ANYWHERE | NUMBERS_ONLY


def cost_of(name, mesh, scheme=None):
    x = fd.SpatialCoordinate(mesh)

    def cost(a):
        rho = landau.cell_average(1 + x[0] * x[1], mesh)
        model = landau.Model(**TERMS[name](a, rho, x))
        if scheme is None:
            landau.steady_state(model, rho, tolerance=1e-12)
        else:
            landau.Stepper(model, scheme, fd.Constant(0.0), fd.Constant(0.02), rho).run(0.06)
        return fd.assemble((x[0] * rho + sum(each.function for each in model.fields)) * rho * fd.dx)

    return cost


def varied(mesh, family="CG", degree=1):
    """A control, and a direction."""
    (x, y), space = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, family, degree)
    return fd.Function(space).interpolate(1 + x * y / 3), fd.Function(space).interpolate(1 + fd.sin(4 * x + y) / 2)


@pytest.mark.mpi
@pytest.mark.parametrize("name", TERMS)
def test_a_number(name):
    mesh = shared("triangles", 4)
    assert_differentiated(cost_of(name, mesh, landau.SecondOrder()), number(mesh, 1.1))


@pytest.mark.mpi
@pytest.mark.parametrize("name", ANYWHERE)
def test_a_function(name):
    mesh = shared("triangles", 4)
    assert_differentiated(cost_of(name, mesh, landau.BDF()), *varied(mesh))


@pytest.mark.parametrize("name", ["potential", "diffusivity", "decay"])
def test_cell_data(name):
    mesh = shared("triangles", 4)
    assert_differentiated(cost_of(name, mesh, landau.FirstOrder()), *varied(mesh, "DG", 0))


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["repulsive field", "potential", "decay", "convolve", "lagged field"])
def test_a_steady_state(name):
    mesh = shared("triangles", 4)
    assert_differentiated(cost_of(name, mesh), *varied(mesh))


@pytest.mark.mpi
@pytest.mark.parametrize("start", ["at rest", "Taylor-Hood"])
def test_a_velocity(start):
    x, y = fd.SpatialCoordinate(mesh := shared("triangles", 4))
    space = fd.VectorFunctionSpace(mesh, "CG", 2)
    direction = fd.Function(space).interpolate(fd.as_vector([x * (1 - x) * fd.exp(y), y * (1 - y) * x]))
    flow = fd.Function(space * fd.FunctionSpace(mesh, "CG", 1))
    if start == "Taylor-Hood":
        (u, p), (v, q) = fd.split(flow), fd.TestFunctions(flow.function_space())
        residual = (fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) + q * fd.div(u) - 100 * x * v[1]) * fd.dx
        fd.solve(residual == 0, flow, fd.DirichletBC(flow.function_space().sub(0), 0, (1, 3, 4)))

    def cost(velocity):
        rho = landau.cell_average(1 + x * y, mesh)
        stepper_for(rho, 0.05, drift=velocity).run(0.1)
        return fd.assemble(x * rho**2 * fd.dx)

    assert_differentiated(cost, fd.Function(space).interpolate(flow.sub(0)), direction)


@pytest.mark.parametrize("kind", ["number", "function"])
def test_a_membrane_and_reactions(kind):
    x, y = fd.SpatialCoordinate(plain := fd.UnitSquareMesh(4, 4))
    marks = [landau.cell_average(fd.conditional(side, 1, 0), plain) for side in (x < 0.5, x > 0.5)]
    marks.append(
        fd.Function(fd.FunctionSpace(plain, "HDiv Trace", 0)).interpolate(fd.conditional(abs(x - 0.5) < 1e-9, 1, 0))
    )
    for mark in marks:
        mark.dat.data[:] = mark.dat.data_ro.round()
    x, y = fd.SpatialCoordinate(mesh := fd.RelabeledMesh(plain, marks, [1, 2, 9]))

    def cost(a):
        rho = [landau.cell_average(1 + z, mesh) for z in (x, y)]
        species = [{"bcs": landau.Membrane(a, 9, 2 * a), "drift": fd.as_vector([a * a, 0])}, {}]
        reactions = [landau.Reaction(a * rho[0] * rho[1], [-1, 1]), landau.Reaction(a * rho[1], [1, -1], on=2)]
        mixture_stepper(rho, 0.02, landau.SecondOrder(), species, reactions=reactions).run(0.06)
        return fd.assemble(x * rho[0] ** 2 * fd.dx)

    assert_differentiated(cost, *([number(mesh, 1.1)] if kind == "number" else varied(mesh)))
