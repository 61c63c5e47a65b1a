"""Each entry of docs/features.md is tried: it must run, or be refused. test_generated.py checks the answers."""

import itertools
import re
from functools import cache, partial

import firedrake as fd
import gradients
import numpy as np
import pytest
from support import ROOT, data

import firedrake_landau as landau

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_landau.AccuracyWarning")

INTERFACE = 10
(_, *TOOLS, _), _, *ROWS = (
    [cell.strip(" `") for cell in line.split("|")[1:-1]]
    for line in re.findall(r"(?m)^\|.*", (ROOT / "docs" / "features.md").read_text(encoding="utf-8"))
)
ENTRIES = {(row[0], tool): entry for row in ROWS for tool, entry in zip(TOOLS, row[1:])}
EXCLUDED = {row[0]: set(filter(None, row[-1].split(", "))) for row in ROWS}


@cache
def mesh_for(has_cores):
    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=has_cores)
    is_middle = fd.conditional(abs(fd.SpatialCoordinate(mesh)[0] - 0.5) < 1e-9, 1, 0)
    return fd.RelabeledMesh(
        mesh, [fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(is_middle)], [INTERFACE]
    )


def keywords_for(features, rho):
    mesh = rho.function_space().mesh()
    energies = {"Gradient energy": lambda r: fd.grad(r) ** 2 / 1000, "Hard cores": lambda r: landau.hard_core(r, 0.5)}
    laws = {"Open boundary": landau.Robin(1, 1, 2), "Membrane": landau.Membrane(1, INTERFACE)}
    energies, laws = ([each for name, each in table.items() if name in features] for table in (energies, laws))
    table = {
        "Kernel": {"interaction": landau.kernels.Gaussian(0.1, 0.5)},
        "Field": {"fields": landau.Field(fd.Function(fd.FunctionSpace(mesh, "CG", 1)), screening=1)},
        "Nonlinear diffusion": {"internal_energy": lambda r: r**2},
        "Drift": {"drift": (0.1, 0.1)},
        "Tensor": {"diffusivity": [[2, 1], [1, 1]]},
        "Symmetry": {"symmetry": "axial"},
        "Capacity": {"capacity": 2},
        "Integral": {"source": 1, "decay": landau.integral(rho)},
    }
    keywords = {"bcs": laws} | ({"excess_energy": lambda r: sum(f(r) for f in energies)} if energies else {})
    return keywords | {key: value for name in features for key, value in table.get(name, {}).items()}


def posed(features, mesh, t=None, size=1):
    rho = landau.cell_average(size * (1 + fd.SpatialCoordinate(mesh)[0] / 10), mesh)
    model = landau.Model(**keywords_for(features, rho))
    homes = {
        "Reaction": lambda: (landau.cell_average(1, mesh), None),
        "Submesh": lambda: (landau.cell_average(1, fd.Submesh(mesh, 1, 3)), 3),
        "Number": lambda: (gradients.number(mesh, 1.0), None),
    }
    if not (others := [make() for name, make in homes.items() if name in features]):
        return model, rho
    changes = np.eye(1 + len(others))
    reactions = [landau.Reaction(rho - m, changes[i] - changes[0], on=on) for i, (m, on) in enumerate(others, 1)]
    species = [model, *[landau.Model(symmetry=model.symmetry)] * len(others)]
    return landau.Mixture(species, reactions=reactions), [rho, *(m for m, _ in others)]


def first(rho):
    return rho[0] if isinstance(rho, list) else rho


def step(setup, mesh, scheme=None, **options):
    model, rho = setup(mesh)
    landau.Stepper(model, scheme or landau.FirstOrder(), fd.Constant(0.0), fd.Constant(1e-4), rho, **options).advance()
    return first(rho)


def steady(setup, mesh):
    model, rho = setup(mesh)
    landau.steady_state(model, rho, stable=False)
    assert landau.relaxation_rates(model, rho, 1).is_stable
    return first(rho)


def refining(setup, mesh):
    stepper = landau.RefiningStepper(
        setup, mesh, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(1e-4), resolution=2e-4
    )
    stepper.advance()
    return first(stepper.rho)


def form(setup, mesh):
    model, rho = setup(mesh)
    if isinstance(model, landau.Mixture):
        raise landau.InputError("A form has no argument for further species.")
    v, keywords = fd.TestFunction(rho.function_space()), keywords_for(setup.args[0], rho)
    return fd.assemble(landau.form(rho, v, method="graph", **keywords))


def gradient(setup, mesh):
    def cost(size):
        return fd.assemble(step(partial(setup, size=size), mesh) ** 2 * fd.dx)

    return gradients.recorded(cost, gradients.number(mesh, 1.0)).derivative()


USES = {
    "ForwardEuler": partial(step, scheme=landau.ForwardEuler()),
    "reconstructed": partial(step, face_value="reconstructed"),
    "pointwise": partial(step, face_value="pointwise"),
    "Steady states and rates": steady,
    "solve": lambda setup, mesh: first(landau.solve(setup, mesh, 1e-5, error=0.1, max_cells=128).rho),
    "RefiningStepper": refining,
    "form": form,
    "Adjoint": gradient,
}


def works(use, *features):
    try:
        result = use(partial(posed, features), mesh_for("Hard cores" in features))
    except landau.InputError as error:
        print(error)
        return False
    assert np.isfinite(data(result)).all() and data(result).any()
    return True


@pytest.mark.parametrize("tool", TOOLS)
def test_a_column(tool):
    found = {feature: "yes" if works(USES[tool], feature) else "no" for feature in EXCLUDED}
    assert found == {feature: ENTRIES[feature, tool] for feature in EXCLUDED}


def test_the_pairs():
    refused = {pair for pair in itertools.combinations(EXCLUDED, 2) if not works(step, *pair)}
    assert {one: {b if a == one else a for a, b in refused if one in (a, b)} for one in EXCLUDED} == EXCLUDED
