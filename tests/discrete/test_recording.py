"""Recorded residuals against the terms themselves, and whatever else a solve keeps against data that changes."""

import firedrake as fd
import numpy as np
import pytest
from pyop2 import compilation
from support import data, fixed, mixture_stepper, nodal, shared, stepper_for

import firedrake_landau as landau
from firedrake_landau.solvers.jacobian import Jacobian
from firedrake_landau.solvers.preconditioner import Preconditioner
from firedrake_landau.support import recording


def test_a_replay_makes_only_the_calls_that_are_needed():
    calls, scale = [], [np.array([2.0, 3.0])]
    noted = recording.one_call(lambda name, x: calls.append(name) or 2 * x)

    def function(x):
        noted("unused", x)
        factor = noted("on data", recording.followed(lambda: scale[0]))
        return np.where(x > 0, factor * x, 0.0), {"sum": noted("second", x[::-1]).sum()}

    tape, x = recording.Tape(function, [np.zeros(2)]), np.array([-1.0, 5.0])
    calls.clear()
    assert tape.follow_data() and tape.replay([x], 1)[0].tolist() == [0, 30] and not calls
    scale[0] = np.array([1.0, 1.0])
    assert tape.follow_data() and calls == ["on data"]
    first, second = tape.replay([x], 2)
    assert first.tolist() == [0, 10] and second == {"sum": 8} and calls == ["on data", "second"]


def test_a_tape_cannot_hold_a_branch_or_outlive_its_fixed_data():
    for function in (lambda x: [x if x.sum() > 0 else -x], lambda x: [np.array([x, x])], lambda x: [float(x[0])]):
        with pytest.raises(TypeError, match="one_call"):
            recording.Tape(function, [np.ones(2)])
    factor = [2.0]
    tape = recording.Tape(lambda x: [recording.fixed(lambda: factor[0]) * x], [np.ones(2)])
    assert tape.follow_data()
    factor[0] = 3.0
    assert not tape.follow_data()


def field(rho, **terms):
    return landau.Field(nodal(rho.function_space().mesh()), screening=1, **terms)


# Each has a value c that changes. The first ones are followed, and the others end a recording.
CHANGING = {
    "source": lambda c, rho, x: {"source": c * x[0] + c * rho},
    "source within a function": lambda c, rho, x: {"source": fd.sin(c * x[0] * rho) ** 2},
    "potential": lambda c, rho, x: {"potential": c * x[0]},
    "diffusivity": lambda c, rho, x: {"diffusivity": c + x[1] * rho},
    "drift": lambda c, rho, x: {"drift": c * x},
    "condition": lambda c, rho, x: {"bcs": [landau.Dirichlet(c, 1), landau.Robin(c, 1, 2)]},
    "field's source": lambda c, rho, x: {"fields": field(rho, source=c * x[0])},
    "energy": lambda c, rho, x: {"internal_energy": lambda r: c * r**2},
    "charge": lambda c, rho, x: {"fields": field(rho, strength=c)},
    "permittivity": lambda c, rho, x: {"fields": field(rho, permittivity=c)},
    "kernel": lambda c, rho, x: {"interaction": landau.kernels.Gaussian(c, c)},
    "potential at an open boundary": lambda c, rho, x: {"potential": c * x[0], "bcs": landau.Dirichlet(1, 2)},
}
FOLLOWED = list(CHANGING)[:7]


@pytest.mark.mpi
@pytest.mark.parametrize("name", CHANGING)
def test_changes_of_data_reach_the_recorded_residual(name, replays, monkeypatch):
    mesh, results, tapes = shared("triangles", 4), [], []
    x = fd.SpatialCoordinate(mesh)
    for _ in ("recorded", "not recorded"):
        rho, c = landau.cell_average(1 + x[0] * x[1], mesh), fd.Constant(1.0)
        stepper = stepper_for(rho, 0.01, landau.EnergyStable(), decay=rho, **CHANGING[name](c, rho, x))
        for step in range(12):
            c.assign(1 + 0.1 * max(step - 4, 0))
            stepper.advance()
            tapes.append(stepper._solver._last[0].recorder._tape)
        results.append(data(rho))
        assert replays and tapes[4] and (tapes[11] is tapes[4]) == (name in FOLLOWED)
        monkeypatch.setattr(recording.Recorder, "__call__", lambda _, function, arguments, count: function(*arguments))
    np.testing.assert_allclose(*results, rtol=1e-11)


@pytest.mark.mpi
@pytest.mark.parametrize("shared_term", [True, False])
def test_a_mass_that_stops_being_conserved_is_released_at_once(shared_term):
    mesh, t = shared("triangles", 4), fd.Constant(0.0)
    a, b = rho = [landau.cell_average(value, mesh) for value in (1, 0.5)]
    rate = fd.conditional(t > 0.45, 2 * a, 0)
    species, reactions = ([{}, {}], landau.Reaction(rate, [-1, 1])) if shared_term else ([{"source": -rate}, {}], [])
    stepper = mixture_stepper(rho, 0.1, landau.FirstOrder(), species, t, reactions=reactions)
    masses = stepper.run(0.8).mass_0
    np.testing.assert_allclose(masses / masses[0], 1.2 ** -np.maximum(np.arange(9) - 4, 0), rtol=1e-11)


@pytest.mark.mpi
def test_jacobians_and_preconditioners_are_kept_and_change_no_result(monkeypatch):
    counts, results, mesh = {}, [], shared("squares", 60)
    for owner, name in ((Jacobian, "assemble"), (Preconditioner, "_renew")):

        def counting(*arguments, name=name, method=getattr(owner, name)):  # noqa: B008
            counts[name] += 1
            return method(*arguments)

        monkeypatch.setattr(owner, name, counting)
    x, y = fd.SpatialCoordinate(mesh)
    for is_kept in (False, True):
        with monkeypatch.context() as patch:
            patch.setattr("firedrake_landau.solvers.newton._NEAR", 2e-3 * is_kept)
            patch.setattr("firedrake_landau.solvers.preconditioner._MAX_DRIFT", 0.1 * is_kept)
            patch.setattr("firedrake_landau.solvers.preconditioner._MAX_CHEAP_DRIFT", 0.03 * is_kept)
            counts.update(assemble=0, _renew=0)
            a, b = rho = [landau.cell_average(1 + fd.cos(3 * z) / 5, mesh) for z in (x, y)]
            reaction = landau.Reaction(5 * a * a * b, [1, -1])
            stepper = mixture_stepper(rho, 1e-3, landau.FirstOrder(), [{}, {"diffusivity": 3}], reactions=reaction)
            stepper.run(8e-3)
            results.append([data(each) for each in rho])
    assert counts["_renew"] == 1 and counts["assemble"] <= 9 < stepper.solves
    np.testing.assert_allclose(*results, rtol=1e-10)


def field_with_numbers(a, x, phi):
    return {"fields": landau.Field(phi, permittivity=a + phi**2, screening=a, source=a * x[0], bcs=fixed(phi, a, 1))}


@pytest.mark.parametrize(
    "terms",
    [
        lambda a, x, phi: {"drift": a * fd.as_vector([x[1], -x[0]])},
        field_with_numbers,
        lambda a, x, phi: {"drift": fd.as_vector([(1 + x[1]) ** a, 0])},
        lambda a, x, phi: {
            "interaction": landau.Convolution(landau.kernels.PowerLaw(a), phi.ufl_domain(), method="tree")
        },
        lambda a, x, phi: {
            "interaction": landau.Convolution(landau.kernels.Gaussian(1, a), phi.ufl_domain(), method="tree")
        },
    ],
)
def test_another_number_compiles_nothing(terms, monkeypatch):
    mesh, sources, load = shared("triangles", 4), [], compilation.load
    monkeypatch.setattr(
        compilation, "load", lambda code, *a, **options: sources.append(code) or load(code, *a, **options)
    )
    for value in (1.37, 1.61):
        known = set(sources)
        rho = landau.cell_average(1, mesh)
        stepper_for(rho, 0.1, **terms(value, fd.SpatialCoordinate(mesh), nodal(mesh))).advance()
    assert known and set(sources) == known


def test_another_period_compiles_nothing(monkeypatch):
    sources, load = [], compilation.load
    monkeypatch.setattr(
        compilation, "load", lambda code, *a, **options: sources.append(code) or load(code, *a, **options)
    )
    for period in (1.37, 1.61):
        mesh = fd.PeriodicIntervalMesh(40, period)
        known = set(sources)
        landau.Convolution(landau.kernels.Gaussian(1, 0.2), mesh, method="tree")
    assert known and set(sources) == known
