"""Whatever the solver options, a step is right or raises."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, pi
from firedrake.petsc import PETSc
from support import data, fixed, launch, mixture_stepper, nodal, shared, stepper_for

import firedrake_landau as landau

pytestmark = pytest.mark.mpi


def evolved(kind, parameters=None, prefix=None):
    mesh = shared("squares", 8)
    x, phi = fd.SpatialCoordinate(mesh), nodal(mesh)
    rho = [landau.cell_average(1 + sign * cos(pi * x[1]) / 10, mesh) for sign in (1, -1)]
    options, terms = {"solver_parameters": parameters, "options_prefix": prefix}, {}
    if kind != "linear":
        own = {"implicit": False, "solver_parameters": parameters} if kind == "field" else {}
        terms["fields"] = landau.Field(
            phi, [1, -1], permittivity=0.01, bcs=[fixed(phi, 3, 1), fixed(phi, -3, 2)], **own
        )
    mixture_stepper(
        rho, 1e-3, landau.FirstOrder(), [{"potential": x[0]}, {}], None, {} if kind == "field" else options, **terms
    ).run(3e-3)
    return np.array([data(own) for own in rho])


@pytest.mark.parametrize("kind", ["linear", "coupled", "field"])
@pytest.mark.parametrize(
    "parameters",
    [
        {"ksp_type": "preonly", "pc_type": "bjacobi"},
        {"ksp_type": "preonly", "pc_type": "none"},
        {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-2},
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 2, "ksp_convergence_test": "skip"},
        {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"snes_atol": 0.1, "snes_rtol": 0.5, "snes_linesearch_type": "bt"},
    ],
)
def test_right_or_an_error(kind, parameters):
    expected = evolved(kind)
    try:
        found = evolved(kind, parameters)
    except landau.ConvergenceError:
        assert parameters["pc_type"] in ("none", "jacobi", "bjacobi") and "ksp_rtol" not in parameters
    else:
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_options_do_not_stay_in_petscs_database():
    before = PETSc.Options().getAll()
    evolved("coupled", {"snes_atol": 1e-9, "ksp_type": "gmres"}, "mine")
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("kind", ["linear", "coupled", "field"])
def test_firedrakes_preconditioners_are_refused(kind):
    with pytest.raises(landau.InputError, match="variational problem"):
        evolved(kind, {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"})


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [
        ("linear", {"pc_type": "absent"}),
        ("linear", {"pc_type": "lu", "pc_factor_mat_solver_type": "absent"}),
        ("coupled", {"snes_type": "absent"}),
        ("field", {"ksp_type": "absent"}),
        ("field", {"pc_type": "lu", "pc_factor_mat_solver_type": "absent"}),
    ],
)
def test_options_that_petsc_refuses_are_named(kind, parameters):
    before = PETSc.Options().getAll()
    with pytest.raises(landau.InputError, match="solver_parameters.*absent") as caught:
        evolved(kind, parameters)
    assert "error code" not in str(caught.value) and PETSc.Options().getAll() == before


def test_a_missing_internal_names_the_release(monkeypatch):
    monkeypatch.delattr(landau.support.internals.compilation, "load")
    with pytest.raises(RuntimeError, match=r"Firedrake 20.* lacks an internal"):
        stepper_for(landau.cell_average(1, shared("squares", 8)), 0.1).advance()


@pytest.mark.most_ranks(1)
def test_an_untested_release_gives_one_warning():
    program = "import firedrake, importlib.metadata as m; m.version = lambda _: '2031.4.0'; import firedrake_landau"
    assert launch("-c", program).stderr.count("this is Firedrake 2031.4.0") == 1
