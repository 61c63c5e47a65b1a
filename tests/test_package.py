"""The manual's code runs, and so do the installed package and the set-up script."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from support import ROOT, launch

import firedrake_landau as landau

SCRIPT = ROOT / "scripts" / "with-firedrake"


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

    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, name, anchor)


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in landau.__all__ if f"`{name}" not in page] == []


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
    program = code_in("README.md") + "print(landau.__file__)"
    environment = {**os.environ, "PYTHONPATH": str(target)}
    result = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.stdout.startswith(str(target)), result.stderr


def test_the_script_uses_an_active_firedrake_and_keeps_quiet(tmp_path):
    environment = {**os.environ, "FIREDRAKE_LANDAU_CACHE": str(tmp_path / "cache"), "PYTHONPATH": ""}
    environment["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), environment["PATH"]])
    command = [SCRIPT, "sh", "-c", 'echo "$PYTHONPATH"; exit 7']
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (7, f"{ROOT}\n", "")
    assert not (tmp_path / "cache").exists()


def test_the_script_points_other_systems_to_firedrakes_guide(tmp_path):
    for tool in ("bash", "dirname"):
        (tmp_path / tool).symlink_to(shutil.which(tool))
    environment = {"PATH": str(tmp_path), "HOME": str(tmp_path)}
    result = subprocess.run([SCRIPT, "true"], env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (1, "")
    assert "firedrakeproject.org/install" in result.stderr


def test_the_build_checks_the_python_before_anything_else(tmp_path):
    for tool in ("bash", "dirname"):
        (tmp_path / tool).symlink_to(shutil.which(tool))
    for tool in ("apt-get", "dpkg-query", "python3"):
        (tmp_path / tool).write_text("#!/bin/sh\necho Python 3.10.2; exit 1")
        (tmp_path / tool).chmod(0o755)
    environment = {"PATH": str(tmp_path), "HOME": str(tmp_path)}
    result = subprocess.run([SCRIPT.with_name("build-firedrake")], env=environment, capture_output=True, text=True)
    assert result.returncode == 1 and "needs Python 3.11" in result.stderr
    assert not (tmp_path / ".cache").exists()
