"""Timing, meshes and child processes for the benchmarks."""

import hashlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
RELEASE = "74cb1aa"  # the one that some timings are compared with
_MARK = "RESULT "


def seconds(function, repeats=1):
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def peak_bytes():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def child(script, function, *arguments, ranks=1, environment=None):
    """Call a function of a script in a new process, so that its memory and its imports are its own."""
    prefix = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    call = f"import common, {Path(script).stem} as module; common.report(module.{function}(*{arguments!r}))"
    result = subprocess.run(
        [*prefix, sys.executable, "-c", call],
        cwd=HERE,
        env={**os.environ, **(environment or {})},
        capture_output=True,
        text=True,
    )
    lines = [line for line in result.stdout.splitlines() if line.startswith(_MARK)]
    if result.returncode or not lines:
        raise RuntimeError(f"{function}{arguments} failed:\n{result.stderr[-3000:]}")
    return json.loads(lines[0].removeprefix(_MARK))


def release():
    """The environment of a child that imports the package as it was in ``RELEASE``."""
    folder = tempfile.mkdtemp()
    archive = subprocess.run(
        ["git", "archive", RELEASE, "firedrake_landau"], cwd=HERE.parent, capture_output=True, check=True
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return {"PYTHONPATH": folder}


def report(result):
    if os.environ.get("OMPI_COMM_WORLD_RANK", "0") == "0":
        print(_MARK + json.dumps(result), flush=True)


def gmsh_box(dimension, size, cells):
    """The path of a Gmsh mesh of the unit square or cube. ``size`` is a formula for the relative cell size."""
    name = hashlib.sha1(repr((dimension, size, cells)).encode()).hexdigest()[:12]
    path = Path(tempfile.gettempdir()) / f"firedrake-landau-{name}.msh"
    if not path.exists():
        child(__file__, "_make_box", dimension, size, cells, str(path))
    return str(path)


def _make_box(dimension, size, cells, path):
    import gmsh

    gmsh.initialize()
    for option, value in {"General.Terminal": 0, "Mesh.MeshSizeExtendFromBoundary": 0, "Mesh.Binary": 1}.items():
        gmsh.option.setNumber(option, value)
    if dimension == 2:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    else:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(dimension, [1], 1)
    field = gmsh.model.mesh.field.add("MathEval")
    gmsh.model.mesh.field.setAsBackgroundMesh(field)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    scale = 0.05
    # Coarser meshes first, to find the scale that gives the wanted number of cells.
    for wanted in (min(cells, 20_000), cells / 5, cells, None):
        gmsh.model.mesh.clear()
        gmsh.model.mesh.field.setString(field, "F", f"{scale} * ({size})")
        gmsh.model.mesh.generate(dimension)
        scale *= ((wanted or 1) / len(gmsh.model.mesh.getElements(dimension)[1][0])) ** (-1 / dimension)
    gmsh.write(path)
    return path
