"""The Jacobian against differences of the residual, and the residual against the paper's linear step."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import exp, grad, sin
from support import WORLD, cellwise, data, fixed, nodal, rough, shared, stepper_for

import firedrake_landau as landau
from firedrake_landau.discrete.equations import Equations
from firedrake_landau.discrete.state import Extrapolation
from firedrake_landau.solvers.matrix import multiply
from firedrake_landau.solvers.options import SolverOptions
from firedrake_landau.stepping.implicit import ImplicitSolver
from firedrake_landau.terms.build import system_of


def random_model(random, mesh, is_pointwise, is_closed):
    x = fd.SpatialCoordinate(mesh)
    a, b = rho = [cellwise(mesh, lambda c, seed=seed: 0.5 + rough(c, seed)) for seed in (1, 2)]
    phi, has_field = nodal(mesh), random.random() < 0.6
    odd = landau.Kernel(lambda z: exp(z[0] - 3 * fd.dot(z, z)), symmetric=False)
    spread = landau.convolve(odd, a * b)
    held = [a, b, a * b, exp(x[0] * b), spread, *[phi, a * phi, grad(phi)[0]] * has_field]

    def pick(items):
        return items[random.integers(len(items))]

    def maybe(**terms):
        return {name: term for name, term in terms.items() if random.random() < 0.5}

    def positive(inside=True):
        return 1.5 + sin(pick(held + [grad(b)[0] / 9, grad(spread)[0]] * inside))

    def conditions():
        kinds = [
            lambda ids: landau.Dirichlet(positive(False), ids),
            lambda ids: landau.Dirichlet(2, ids),
            lambda ids: landau.Robin(positive(False), positive(False), ids),
            lambda ids: landau.Robin(2, 3, ids),
            lambda ids: landau.Inflow(positive(False), ids),
            landau.Outflow,
        ]
        return [] if is_closed else [pick(kinds)(ids) for ids in (1, 2)]

    species = [
        landau.Model(
            **maybe(
                potential=3 * positive(), diffusivity=positive(), source=positive(), decay=positive(), bcs=conditions()
            ),
            **maybe(drift=pick([positive() * x, grad(a * b), fd.as_vector([2] * len(x))]), interaction=odd),
            **({} if is_pointwise else maybe(internal_energy=pick([lambda r: r**2, lambda r: r**3 + r * fd.ln(r)]))),
        )
        for _ in rho
    ]
    # Each choice of these data is a form to compile, so there are few.
    edge = {} if is_closed else pick([{}, {"bcs": fixed(phi, sin(b), 1), "fluxes": {2: a - phi}}])
    bulk = pick([{}, {"source": spread * grad(a)[0] - fd.sinh(phi), "permittivity": 1 + b * phi**2}])
    terms = maybe(
        reactions=[landau.Reaction(positive() - a, [-1, 2])] + [landau.Reaction(a * a - b, [-2, 1], on=2)][is_closed:],
        interactions=[[None, landau.kernels.Newtonian(2)], [odd, None]],
        joint_energy=lambda a, b: (a + 2 * b) ** 3 / 9,
    )
    return landau.Mixture(species, fields=[landau.Field(phi, [1, -2], **edge, **bulk)] * has_field, **terms), rho


@pytest.mark.filterwarnings("ignore::firedrake_landau.AccuracyWarning")
@pytest.mark.parametrize("seed", [pytest.param(s, marks=[pytest.mark.mpi] * (s < 10)) for s in range(40)])
def test_random_combinations_of_all_terms(seed):
    random = np.random.default_rng(seed)
    kind, is_pointwise = random.choice(["interval", "triangles", "triangles", "torus"]), random.random() < 0.25
    model, rho = random_model(random, shared(kind, 4), is_pointwise, kind == "torus")
    system = system_of(model, rho, None, "pointwise" if is_pointwise else ("harmonic", "reconstructed")[seed % 3 == 0])
    solver, old = ImplicitSolver(system, SolverOptions()), system.read()
    extrapolation = Extrapolation([(1.0, old)], 0.5) if seed % 6 else None
    subsystem = solver.subsystem()
    equations = Equations(subsystem, solver.solve_algebraic.guess(old).under(extrapolation), 0.3)
    own = np.random.default_rng([seed, WORLD.rank])
    point, direction = own.uniform(0.5, 1.5, subsystem.layout.size), own.uniform(-1, 1, subsystem.layout.size)

    def residual(shift):
        return equations.residual(point + shift * direction).values

    differences, at_point = (residual(1e-6) - residual(-1e-6)) / 2e-6, equations.residual(point)
    subsystem.newton.jacobian.assemble(at_point.entries)
    product = subsystem.newton.jacobian(direction)
    gross = at_point.magnitudes
    jacobian = subsystem.newton.jacobian
    assert (np.abs(multiply(jacobian.sparse(), direction) - jacobian.sparse_times(direction)) <= 1e-12 * gross).all()
    assert (np.abs(product - differences) <= 1e-6 * np.abs(differences) + 1e-8 * gross).all()
    assert WORLD.allreduce(np.abs(differences).sum()) > 1e-4 * WORLD.allreduce(gross.sum())


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", [landau.FirstOrder(source_time=1), landau.SecondOrder(startup=landau.FirstOrder(1))])
def test_without_state_one_linear_solve_gives_the_same_step(scheme):
    mesh, results = shared("triangles", 4), []
    x, y = fd.SpatialCoordinate(mesh)
    for hold in (0.0, fd.Constant(0.0)):
        rho, t = landau.cell_average(1 + x, mesh), fd.Constant(0.0)
        bcs = [landau.Dirichlet(1 + y, 1), landau.Outflow(2), landau.Inflow(1 + t, 3), landau.Robin(2, 0.5, 4)]
        model = {
            "potential": x * y * t,
            "diffusivity": 1 + y + hold * rho,
            "drift": (1, y),
            "source": x + t,
            "decay": y,
            "interaction": landau.kernels.Gaussian(2, 0.3),
            "fields": landau.Field(nodal(mesh), strength=-1, screening=1),
        }
        stepper = stepper_for(rho, 0.1, scheme, t, bcs=bcs, **model)
        assert stepper.run(0.3).solves == 3 or hold
        results.append([*data(rho), *stepper.budget()])
    np.testing.assert_allclose(*results, rtol=1e-10)
