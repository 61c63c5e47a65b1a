"""Every demo is found, run small and checked; the paper's tables and examples are run in full."""

import importlib
import re
import runpy
import shutil
import sys

import firedrake as fd
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from support import ROOT, WORLD, centroids, gmsh, integral, stepper_for

import firedrake_landau as landau

DEMOS = sorted(path.stem for path in (ROOT / "demos").glob("[!_]*.py"))


class Between:
    def __init__(self, low=-np.inf, high=np.inf):
        self.low, self.high = low, high

    def __eq__(self, value):
        return self.low <= value <= self.high

    def __repr__(self):
        return f"between {self.low} and {self.high}"


def maier_saupe_order(alpha):
    """The root of S = <P₂(z)> under the weight exp(α S z²)."""
    z, weights = np.polynomial.legendre.leggauss(40)
    return brentq(lambda s: np.average(1.5 * z**2 - 0.5, weights=weights * np.exp(alpha * s * z**2)) - s, 0.5, 1)


GUARANTEES = {
    "relative mass drift": Between(high=1e-13),
    "minimum density": Between(0),
    "change in free energy": Between(high=-1e-3),
}
TABLES = {
    "accuracy_1d": {
        "Table 1, dt = 0.1 h": Between(high=0.015),
        "Table 1, dt = h²": Between(high=0.015),
        "Table 2, dt = h": Between(high=0.002),
    },
    "accuracy_2d": {"Table 3, dt = 0.1 h²": Between(high=2e-4), "Table 3, dt = 0.1 h": Between(high=2e-4)},
}
EXPECTED = TABLES | {
    "aggregation_3d": GUARANTEES,
    "cell_uptake": {"uptake over theory": approx(1, abs=2e-3)},
    "cell_polarity": {"mass drift": Between(high=1e-12), "peak over plateau": approx(1, abs=0.03)},
    "constant_current": {"error": Between(high=0.01)},
    "mos_capacitor": {"error": Between(high=0.01)},
    "kinetic_fokker_planck": {"error": Between(high=0.01)},
    "cell_sorting": GUARANTEES | {"ratio of spreads": Between(high=0.6)},
    # The second moment, 0.157 for each unit of mass, falls at the rate 4: blow-up comes before that is spent.
    "collapse": GUARANTEES | {"time": Between(0.02, 0.157 / 4), "growth": Between(1e4)},
    "cyclic_voltammogram": {"peak current": approx(0.4463, rel=2e-3), "peak potential": approx(-1.109, abs=0.1)},
    "dewetting": GUARANTEES | {"rate over theory": approx(1, abs=0.01), "minimum density": Between(0.4, 0.5)},
    "hard_discs": GUARANTEES | {"contact over pressure": approx(1, abs=0.05)},
    "spinodal": GUARANTEES | {"contrast over theory": approx(1, abs=0.05)},
    "doi_onsager": {"eta at 3": approx(0, abs=1e-6), "eta at 5": approx(1.474270, abs=2e-6)},
    "doi_onsager_sphere": GUARANTEES | {"order": approx(maier_saupe_order(10), rel=0.02)},
    "fokker_planck": {
        "second order: error": Between(high=2e-3),
        "long steps, no limiter: minimum": Between(high=-1e-3),
        "long steps: minimum": 0,
    },
    "inverse_potential": {"stiffness": approx(6, rel=1e-3), "position": approx(0.7, rel=1e-3)},
    "inverse_kernel": {"strength": approx(5, rel=0.05), "width": approx(0.15, rel=0.05)},
    "steering": {"distance left alone": Between(0.8), "distance": Between(high=0.1)},
    "irksome_form": {"order": approx(3, abs=0.15)},
    "keller_segel": GUARANTEES,
    "keller_segel_box": {f"{case}: mass error": approx(0, abs=1e-13) for case in ("subcritical", "supercritical")},
    "parabolic_keller_segel": {"rate": approx(1, abs=0.03)},
    "phase_diagram": {
        "circle bifurcation": approx(4, rel=1e-3),
        "sphere bifurcation": approx(7.5, rel=0.01),
        "sphere fold": approx(6.7315, rel=0.01),
    },
    "poisson_nernst_planck": {"imbalance": approx(0, abs=1e-3), "minimum density": Between(0)},
    "porous_medium": GUARANTEES | {"error": Between(high=0.03)},
    "stokes_transport": {"entering": approx(1, abs=0.005), "imbalance": approx(0, abs=1e-9)},
}


@pytest.fixture
def run_demo(monkeypatch, folder):
    monkeypatch.syspath_prepend(ROOT / "demos")

    def run(name, *arguments):
        results = importlib.import_module(name).main([*arguments, "--output", str(folder)])
        WORLD.barrier()
        assert (folder / f"{name}.png").stat().st_size > 5000
        return results

    return run


@pytest.mark.mpi
@pytest.mark.parametrize("name", [name for name in DEMOS if name != "first_run"])
@pytest.mark.most_ranks(2)
def test_demo(name, run_demo):
    results = run_demo(name, "--small")
    assert {key: results[key] for key in EXPECTED[name]} == EXPECTED[name]


def test_the_first_demo_runs_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "_common", None)
    assert runpy.run_path(shutil.copy(ROOT / "demos" / "first_run.py", tmp_path))["spread"] == approx(1, abs=0.01)
    assert sorted(path.name for path in (tmp_path / "output").iterdir()) == ["first_run.gif", "first_run.png"]


def test_the_gallery_shows_every_demo():
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"\(gallery/(\w+)\.png\)", page)) == DEMOS


@pytest.mark.parametrize("name", TABLES)
def test_every_entry_of_the_papers_tables(name, run_demo):
    assert run_demo(name) == TABLES[name]


def test_spreading_and_collapse_at_the_papers_resolution(run_demo):
    results = run_demo("keller_segel_box")
    assert results["subcritical: growth"] < 1 < 1000 < results["supercritical: growth"]
    assert min(results["subcritical: minimum"], results["supercritical: minimum"]) >= 0


@pytest.mark.filterwarnings("ignore:.*split in two")
def test_a_demo_on_the_users_mesh(run_demo):
    results = run_demo("keller_segel", "--small", "--mesh", str(ROOT / "tests/meshes/plate_2.2.msh"))
    assert results == GUARANTEES


@pytest.mark.parametrize("mass", [4 * np.pi, 12 * np.pi])
def test_second_moment_rate_on_triangles(mass):
    mesh = gmsh("disc")
    x = fd.SpatialCoordinate(mesh)
    rho = landau.cell_average(fd.exp(-fd.dot(x, x) / 0.4), mesh, mass=mass)
    squares = (centroids(mesh) ** 2).sum(axis=1)
    before = integral(rho, squares)
    stepper_for(rho, 1e-3, landau.SecondOrder(), interaction=landau.kernels.Newtonian()).run(0.01)
    ratio = (integral(rho, squares) - before) / 0.01 / (4 * mass * (1 - mass / (8 * np.pi)))
    print(ratio)
    assert ratio == approx(1, rel=0.01)
