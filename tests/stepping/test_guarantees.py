"""Positivity, mass, the energy law and equilibria, and independence of the number of ranks."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, dot, sin
from support import MESHES, WORLD, cellwise, data, everything, jittered, make, mismatch, rough, shared, stepper_for

import firedrake_landau as landau
from firedrake_landau.geometry import graph_of

STEPS = [1e-6, 1e-3, 1.0, 1e3, 1e6]


def with_vacuum(mesh):
    return landau.cell_average(conditional(fd.SpatialCoordinate(mesh)[0] < 0.3, 3, 0), mesh)


def check_long_run(dt, solver, count, face_value="harmonic"):
    mesh = shared("triangles", 8)
    x = fd.SpatialCoordinate(mesh)
    stepper = stepper_for(
        with_vacuum(mesh),
        dt,
        options={"solver_parameters": solver, "face_value": face_value},
        potential=8 * sin(5 * x[0] * x[1]),
    )
    history = stepper.run(count * dt)
    assert history.steps == count
    assert history.minimum.min() >= 0
    assert np.abs(history.mass / history.mass[0] - 1).max() <= 1e-12
    excess = np.diff(history.free_energy) + dt / 2 * history.dissipation[1:]
    assert excess.max() <= 1e-13 * np.abs(history.free_energy).max()


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("dt", STEPS)
def test_a_thousand_steps_from_vacuum(dt, solver):
    check_long_run(dt, solver, 1000)


@pytest.mark.mpi
@pytest.mark.parametrize("dt", STEPS)
def test_guarantees_with_reconstructed_face_values(dt):
    check_long_run(dt, None, 200 if WORLD.size == 1 else 10, "reconstructed")


@pytest.mark.mpi
@pytest.mark.parametrize("solver", ["direct", "iterative", {"ksp_type": "gmres", "pc_type": "gamg"}, {"pc_type": "lu"}])
@pytest.mark.parametrize("dt", [1e-6, 1.0, 1e6])
def test_guarantees_with_each_solver(dt, solver):
    check_long_run(dt, solver, 10)


@pytest.mark.mpi
@pytest.mark.parametrize("face_value", ["harmonic", "reconstructed"])
def test_energy_inequality_with_interaction_at_small_steps(face_value):
    rho, options = with_vacuum(shared("triangles", 8)), {"face_value": face_value}
    stepper = stepper_for(rho, 1e-3, options=options, interaction=landau.kernels.Newtonian(20.0))
    history = stepper.run(0.05)
    assert (np.diff(history.free_energy) <= -1e-3 / 2 * history.dissipation[1:]).all()


@pytest.mark.mpi
@pytest.mark.parametrize("face_value", ["harmonic", "pointwise", "reconstructed"])
def test_dissipation_is_the_rate_of_the_energy(face_value):
    mesh = shared("triangles", 8)
    x = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(1.5 + sin(4 * x[0]), mesh)
    model = {"potential": x[1] ** 2, "interaction": landau.kernels.Newtonian(3.0), "diffusivity": 1 + x[0]}
    history = stepper_for(rho, 1e-8, options={"face_value": face_value}, **model).run(1e-8)
    assert np.diff(history.free_energy)[0] / 1e-8 == pytest.approx(-history.dissipation[0], rel=1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("dt", [1e-6, 1.0, 1e6])
def test_equilibrium_stays_put(dt, solver):
    mesh = shared("quadrilaterals", 8)
    x = fd.SpatialCoordinate(mesh)
    rho = cellwise(mesh, lambda c: 3 * np.exp(-9 * (c**2).sum(axis=1)))
    before = data(rho)
    stepper_for(rho, dt, options={"solver_parameters": solver}, potential=9 * dot(x, x)).run(10 * dt)
    np.testing.assert_allclose(data(rho), before, rtol=0, atol=1e-13 * before.max())


def evolved(mesh):
    x = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(conditional(dot(x, x) + x[0] < 0.9, 2 + sin(40 * x[0]), 0), mesh)
    model = {"potential": sin(2 * np.pi * x[0]), "interaction": landau.kernels.Gaussian(2.0, 0.1)}
    stepper_for(rho, 0.02, landau.SecondOrder(), **model).run(0.06)
    return rho


@pytest.mark.mpi
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("triangles", marks=pytest.mark.many_ranks),
        pytest.param("split cubes", marks=pytest.mark.many_ranks),
        *["interval", "two parts", "torus", "hexahedra", "prisms", "sphere"],
    ],
)
def test_same_answer_on_any_number_of_ranks(kind):
    assert mismatch(evolved(shared(kind, 4)), evolved(shared(kind, 4, alone=True))) < 1e-9


@pytest.mark.mpi
@pytest.mark.many_ranks
def test_a_rank_without_cells():
    sizes = np.zeros(WORLD.size, np.int32)
    sizes[0] += 12
    sizes[-1] += 20 * (WORLD.size > 2)
    sizes[0] += 32 - sizes.sum()
    partition = (sizes, np.arange(32, dtype=np.int32)) if WORLD.rank == 0 else (0 * sizes, np.zeros(0, np.int32))
    mesh = jittered(fd.UnitSquareMesh(4, 4, distribution_parameters={"partition": partition}), 0.05)
    assert WORLD.size == 1 or 0 in WORLD.allgather(graph_of(mesh).size)
    assert mismatch(evolved(mesh), evolved(shared("triangles", 4, alone=True))) < 1e-9


@pytest.mark.parametrize("seed", [pytest.param(s, marks=[pytest.mark.mpi] * (s < 5)) for s in range(40)])
def test_properties_on_random_problems(seed):
    random = np.random.default_rng(seed)
    kind = random.choice(list(MESHES))
    mesh = make(kind, int(random.integers(4, 6)))
    if kind in ("split squares", "squares", "split cubes", "cubes"):
        jittered(mesh, 0.02, seed)
    graph, x = graph_of(mesh), fd.SpatialCoordinate(mesh)
    assert not graph.cells.is_flat or everything(mesh, graph.closure_defects).max() < 1e-10
    strength = random.uniform(-10, 10)
    kernels = [None, landau.kernels.Gaussian(strength, 0.3), landau.kernels.Morse(strength, 0.5, 1.0, 0.1)]
    kernel = kernels[random.integers(3)]
    rho = cellwise(mesh, lambda c: np.maximum(rough(c, seed) - 0.4, 0))
    potential = 10 ** random.uniform(-1, 2) * sin(dot(x, fd.Constant(random.normal(0, 4, len(x)))))
    dt = 10 ** random.uniform(-6, 4)
    stepper = stepper_for(rho, dt, landau.EnergyStable(), potential=potential, interaction=kernel)
    history = stepper.run(3 * dt)
    assert history.minimum.min() >= 0
    np.testing.assert_allclose(history.mass, history.mass[0], rtol=1e-13)
    assert np.diff(history.free_energy).max() <= 1e-10 * np.abs(history.free_energy).max()
