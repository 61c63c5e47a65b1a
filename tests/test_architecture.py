"""The layers of docs/architecture.md, and that a new term needs nothing from them."""

import ast
import re
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import pytest
from support import ROOT, data, shared, volumes

import firedrake_landau as landau
from firedrake_landau.discrete import Source, Term, cell_integrals
from firedrake_landau.terms import build

PACKAGE = ROOT / "firedrake_landau"


def layers():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    return re.findall(r"(?m)^\| `(\w+)/?` \|", page)


def test_no_import_runs_backwards():
    order, backwards = layers(), []
    for path in PACKAGE.rglob("*.py"):
        folder, *rest = path.relative_to(PACKAGE).with_suffix("").parts
        imports = (node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom))
        for node in (node for node in imports if node.level == 1 + len(rest) and folder != "__init__"):
            names = [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]
            backwards += [(path.name, name) for name in names if order.index(name) > order.index(folder)]
    assert not backwards


@pytest.mark.parametrize("folder", ["discrete", "stepping"])
def test_the_general_layers_name_no_particular_term(folder):
    particular = (
        "reaction|membrane|dirichlet|robin|inflow|decay|drift|diffusivity|charge|kernel|transport|internal_energy"
    )
    for path in (PACKAGE / folder).glob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        names = {getattr(node, key, "") or "" for node in nodes for key in ("id", "attr", "name", "arg", "module")}
        assert not [name for name in names if re.search(particular, name.lower())], path.name


class Immigration(Term):
    """ρ gains rate / (1 + ρ)."""

    def __init__(self, density, rate, symbols):
        self.densities, self.formulas = [density], [symbols.formula(rate, "immigration")]
        self._integrals = cell_integrals(self.formulas[0])

    is_nonlinear = True

    def sources(self, state):
        yield Source({self.densities[0]: 1.0}, self._integrals(state) / (1 + state[self.densities[0]]))


@pytest.fixture
def with_immigration(monkeypatch):
    """What one keyword in Model and two lines in terms/build.py would do."""

    @dataclass(frozen=True, kw_only=True, eq=False)
    class Model(landau.Model):
        immigration: object = None

    def species_terms(model, density, symbols, others=build._species_terms):
        return [*others(model, density, symbols), Immigration(density, model.immigration, symbols)]

    monkeypatch.setattr(build, "_species_terms", species_terms)
    monkeypatch.setattr(landau.forms.build, "Model", Model)
    return Model


@pytest.mark.mpi
def test_a_new_term_works_everywhere_at_once(with_immigration):
    """dρ/dt = 6 / (1 + ρ) − ρ comes to rest at 2, at the rate 1 + 6/9."""
    rho, terms = landau.cell_average(1, mesh := shared("triangles", 4)), {"decay": 1, "immigration": fd.Constant(6.0)}
    model, v = with_immigration(**terms), fd.TestFunction(rho.function_space())
    np.testing.assert_allclose(data(fd.assemble(landau.form(rho, v, **terms))), -2 * volumes(mesh))
    stepper = landau.Stepper(model, landau.FirstOrder(), fd.Constant(0.0), fd.Constant(1.0), rho)
    stepper.advance()
    new = np.roots([2, 1, -7]).max()
    assert (stepper.mass(), *stepper.budget()) == pytest.approx((new, 6 / (1 + new), new, 0))
    landau.steady_state(model, rho)
    np.testing.assert_allclose(data(rho), 2)
    assert landau.relaxation_rates(model, rho, 1).rates == pytest.approx([5 / 3])
    fd.solve(landau.form(rho.assign(1), v, **terms) == 0, rho)
    np.testing.assert_allclose(data(rho), 2, rtol=1e-7)
