"""The package imports silently, and runs once it is installed."""

import os
import re
import runpy
import shutil
import subprocess
import sys

from support import ROOT, code_in, launch

import firedrake_landau as landau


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
    program = code_in((ROOT / "README.md").read_text(encoding="utf-8")) + "print(landau.__version__, landau.__file__)"
    environment = {**os.environ, "PYTHONPATH": str(target)}
    result = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.stdout.startswith(f"{landau.__version__} {target}"), result.stderr


def test_the_version_is_that_of_setup_cfg_and_heads_the_changelog():
    assert f"\nversion = {landau.__version__}\n" in (ROOT / "setup.cfg").read_text(encoding="utf-8")
    assert re.findall(r"(?m)^## (.*)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"))[0] == landau.__version__
