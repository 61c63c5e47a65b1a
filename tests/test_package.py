"""The manual's code runs, and so does the installed package."""

import os
import re
import runpy
import shutil
import subprocess
import sys

import pytest
from support import ROOT, launch

import firedrake_landau as landau


def blocks_in(text):
    return "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))


def code_in(page):
    return blocks_in((ROOT / page).read_text(encoding="utf-8"))


@pytest.mark.mpi
@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
@pytest.mark.most_ranks(2)
def test_the_manuals_programs(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    exec(code_in(page), {})
    assert (folder / "density.png").exists()


def test_the_manuals_gradient():
    exec(code_in("docs/adjoint.md"), {})


PREAMBLE, *RECIPES = re.split(r"(?m)^## ", (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8"))


@pytest.mark.mpi
@pytest.mark.most_ranks(2)
@pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")
@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe.partition("\n")[0])
def test_the_recipes(recipe):
    assert "assert" in blocks_in(recipe)
    exec(blocks_in(PREAMBLE + recipe), {})


def test_the_manuals_links_lead_somewhere():
    def anchors(page):
        titles = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
        return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]

    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, name, anchor)


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in landau.__all__ if f"`{name}" not in page] == []


def test_the_compiler_gets_firedrakes_forms_right():
    runpy.run_path(ROOT / "scripts" / "check_compiler.py")


def test_importing_is_silent_and_leaves_irksome_importable():
    result = launch("-c", "import firedrake_landau, irksome")
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_an_installed_copy_runs_the_readmes_program(tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(
        ROOT / "firedrake_landau", source / "firedrake_landau", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    result = launch(
        "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "--target", target, source
    )
    assert result.returncode == 0, result.stderr

    def data_files(root):
        return {
            path.relative_to(root)
            for pattern in ("*.c", "py.typed")
            for path in (root / "firedrake_landau").rglob(pattern)
        }

    assert data_files(target) == data_files(ROOT)
    program = code_in("README.md") + "print(landau.__version__, landau.__file__)"
    environment = {**os.environ, "PYTHONPATH": str(target)}
    result = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.stdout.startswith(f"{landau.__version__} {target}"), result.stderr


def test_the_version_is_that_of_setup_cfg_and_heads_the_changelog():
    assert f"\nversion = {landau.__version__}\n" in (ROOT / "setup.cfg").read_text(encoding="utf-8")
    assert re.findall(r"(?m)^## (.*)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"))[0] == landau.__version__
