"""The choice of linear solver, by counts and never by a clock; and the blocks that precondition a coupled system."""

import firedrake as fd
import numpy as np
import pytest
from support import data, fixed, mixture_stepper, nodal, shared, stepper_for

import firedrake_landau as landau
from firedrake_landau.solvers import options
from firedrake_landau.solvers.costs import costs_of
from firedrake_landau.solvers.inverse import Inverse
from firedrake_landau.solvers.preconditioner import Preconditioner
from firedrake_landau.solvers.selection import Selection


def methods_used(size, dimension, ilu_iterations, solves, changes=False):
    selection, used = Selection(["ilu", "multigrid", "direct"], costs_of(size, dimension, 1), not changes), [""]
    for _ in range(solves):
        selection.note_matrix(changes)
        used.append(selection.best(used[-1]))
        selection.note_solve(used[-1], {"ilu": ilu_iterations, "multigrid": 9, "direct": 1}[used[-1]], 6)
    return list(dict.fromkeys(used[1:]))


def test_a_set_up_is_paid_for_only_once_it_would_be_repaid():
    assert methods_used(500_000, 2, 8, 10) == methods_used(500_000, 2, 8, 1000, changes=True) == ["ilu"]
    assert methods_used(500_000, 2, 8, 1000) == ["ilu", "direct"]
    assert methods_used(500_000, 2, 60, 10) == methods_used(500_000, 3, 60, 1000) == ["ilu", "multigrid"]
    assert methods_used(8000, 3, 3, 1000) == ["ilu"]
    assert methods_used(200, 2, 3, 10) == ["direct"]


@pytest.fixture
def methods(monkeypatch):
    """Those of all solves."""
    found, solve = set(), Inverse.solve

    def noting(self, *arguments):
        result = solve(self, *arguments)
        found.add(self.method)
        return result

    monkeypatch.setattr(Inverse, "solve", noting)
    return found


@pytest.mark.mpi
def test_the_answer_does_not_depend_on_the_changes_of_method(methods):
    mesh, results = shared("squares", 96), []
    x, y = fd.SpatialCoordinate(mesh)
    for preset in ("direct", None):
        methods.clear()
        rho, t = landau.cell_average(1 + x, mesh), fd.Constant(0.0)
        stepper = stepper_for(rho, 1e-6, t=t, options={"solver_parameters": preset}, potential=(3 + t) * x * y)
        for step in (1e-6, 1e-1):
            stepper.dt.assign(step)
            stepper.run(float(t) + 3 * step)
        results.append(data(rho))
    assert "ilu" in methods and len(methods) > 1
    np.testing.assert_allclose(*results, rtol=1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize(("dt", "first"), [(1.0, "multigrid"), (1e-6, "ilu")])
def test_ilu_is_not_tried_on_a_step_that_is_too_stiff_for_it(dt, first, monkeypatch):
    tried, attempt = [], Inverse._attempt
    monkeypatch.setattr(Inverse, "_attempt", lambda self, goal: tried.append(self.method) or attempt(self, goal))
    mesh = shared("squares", 96)
    x, y = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(1 + x, mesh)
    stepper_for(rho, dt, options={"solver_parameters": "iterative"}, potential=3 * x * y).advance()
    assert set(tried) == {first}


@pytest.mark.mpi
@pytest.mark.parametrize("dt", [1e-4, 3e-3])
def test_past_solutions_save_iterations_while_the_matrix_is_unchanged(dt, monkeypatch):
    mesh, results, iterations = shared("squares", 96), [], []
    x, y = fd.SpatialCoordinate(mesh)
    for preset in ("direct", "iterative", "iterative"):
        rho = landau.cell_average(fd.exp(-9 * (x * x + y * y)), mesh)
        stepper = stepper_for(rho, dt, options={"solver_parameters": preset}, potential=3 * x * y)
        iterations.append(sum(stepper.advance() or stepper.ksp.getIterationNumber() for _ in range(30)))
        results.append(data(rho))
        if preset == "iterative":
            monkeypatch.setattr(options, "_RECYCLING", {})
    assert iterations[1] < 0.8 * iterations[2]
    np.testing.assert_allclose(*results[:2], rtol=0, atol=1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("permittivity", "dt", "is_open"), [(1e-3, 0.03, False), (1e-6, 3e-5, True), (1e-4, 1.0, True)]
)
def test_ions_in_space_need_few_iterations_and_no_factors_of_the_whole(permittivity, dt, is_open, methods, monkeypatch):
    uses, apply = [], Preconditioner._solve
    monkeypatch.setattr(Preconditioner, "_solve", lambda self, rhs: uses.append(1) or apply(self, rhs))
    mesh, results = shared("tetrahedra", 6), []
    x, phi = fd.SpatialCoordinate(mesh), nodal(mesh)
    for preset in ("direct", None):
        methods.clear(), uses.clear()
        rho = [landau.cell_average(1 + sign * permittivity * fd.cos(3 * x[1]), mesh) for sign in (1, -1)]
        field = landau.Field(phi, [1, -1], permittivity=permittivity, bcs=[fixed(phi, 1, 1), fixed(phi, 0, 2)])
        bcs = [landau.Dirichlet(1, 2)] * is_open
        species, options = [{"bcs": bcs}, {"bcs": bcs, "diffusivity": 2}], {"solver_parameters": preset}
        stepper = mixture_stepper(rho, dt, landau.FirstOrder(), species, None, options, fields=field)
        stepper.advance()
        results.append([data(own) for own in rho])
    print(len(uses), stepper.solves)
    assert "pivoted" not in methods and len(uses) < 14 * stepper.solves
    np.testing.assert_allclose(*results, rtol=1e-8)
