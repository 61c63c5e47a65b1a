"""Handing a cleaned mesh to Firedrake, by way of a temporary Gmsh file that PETSc reads."""

import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import firedrake
import numpy as np
from firedrake.petsc import PETSc

from ..errors import MeshError
from ..support import internals
from ..support.parallel import Comm, failing_together


def _write(mesh: Any, path: Path) -> None:
    import meshio

    blocks = [block for block in (mesh.facets, mesh.cells) if len(block.nodes)]
    tags = {name: [block.tags for block in blocks] for name in ("gmsh:physical", "gmsh:geometrical")}
    links = [[0, (1, 2), None, mesh.twins]] if len(mesh.twins) else None
    cells = [(block.kind, block.nodes) for block in blocks]
    meshio.gmsh.write(path, meshio.Mesh(mesh.points, cells, cell_data=tags, gmsh_periodic=links), "2.2", binary=True)


def _prepare(path: Path, scratch: Path, is_periodic: bool) -> tuple[dict[str, Any], dict[int, Any] | None]:
    """What every rank must know to load the mesh, and the cells of each tag."""
    # Imported late: meshio is slow to import, and only one rank needs it.
    from .cleaning import cleaned
    from .readers import Unreadable, read_contents

    try:
        contents = read_contents(path, scratch)
    except Unreadable as error:
        # PETSc reads some things that meshio does not, such as binary files with gaps in their node numbers.
        return {
            "file": scratch / "plain.msh",
            "dimension": None,
            "tags": None,
            "notices": [],
            "failure": str(error),
        }, None
    try:
        mesh = cleaned(contents, is_periodic)
    except MeshError as error:
        raise MeshError(f"The mesh file {path} cannot be used. {error}") from None
    _write(mesh, scratch / "clean.msh")
    plan = {
        "file": scratch / "clean.msh",
        "dimension": mesh.dimension,
        "tags": list(mesh.cell_sets),
        "notices": mesh.notices,
    }
    return plan | {"failure": f"PETSc could not build a mesh from {path}."}, mesh.cell_sets


def read_mesh(
    path: str | os.PathLike[str], *, comm: Comm = firedrake.COMM_WORLD, periodic: bool = True, **options: Any
) -> internals.Mesh:
    """A Firedrake mesh from a Gmsh file (2.0 to 4.1) or any other format that meshio reads.

    Curved cells are straightened and quadrilaterals among triangles are split, with a warning.
    Boundary and cell tags become Firedrake's ids. Gmsh's periodic sides are joined unless
    ``periodic`` is false. Other options go to ``firedrake.Mesh``.
    """
    with tempfile.TemporaryDirectory() as scratch:
        with failing_together(comm):
            plan, cell_sets = _prepare(Path(path), Path(scratch), periodic) if comm.rank == 0 else (None, None)
        plan = comm.bcast(plan)
        with failing_together(comm):
            if comm.rank == 0 and plan["tags"] is None:
                _require_loadable(plan)
        plex = internals.read_gmsh(plan["file"], plan["dimension"], periodic, comm)
    if plan["tags"] is not None:
        internals.set_cell_tags(plex, cell_sets or {tag: np.zeros(0) for tag in plan["tags"]})
    if plan["notices"] and comm.rank == 0:
        warnings.warn(f"{path}: {'; '.join(plan['notices'])}.", stacklevel=2)
    return firedrake.Mesh(plex, comm=comm, **options)


def _require_loadable(plan: dict[str, Any]) -> None:
    """A trial on one rank, since the others would wait for ever if PETSc failed on rank 0."""
    try:
        plex = internals.read_gmsh(plan["file"], None, False, firedrake.COMM_SELF)
    except PETSc.Error:
        raise MeshError(plan["failure"]) from None
    if plex.getDimension() == 0:
        raise MeshError(plan["failure"])
