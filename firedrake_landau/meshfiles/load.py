"""Handing a cleaned mesh to Firedrake, by way of a temporary Gmsh file that PETSc reads."""

import os
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import firedrake
import numpy as np
from firedrake.petsc import PETSc

from ..errors import MeshError
from ..geometry.tags import store_names
from ..support import Array, internals
from ..support.parallel import Comm, failing_together
from .cleaning import CleanMesh, cleaned
from .contents import Names


class _Plan(NamedTuple):
    """What every rank must know to load the mesh. Without a dimension, PETSc reads the user's file as it is."""

    file: Path
    dimension: int | None
    regions: list[int]
    names: Names
    notices: list[str]


def _write(mesh: CleanMesh, path: Path) -> None:
    import meshio

    blocks = [block for block in (mesh.facets, mesh.cells) if len(block.nodes)]
    tags = {name: [block.tags for block in blocks] for name in ("gmsh:physical", "gmsh:geometrical")}
    links = [[0, (1, 2), None, mesh.twins]] if len(mesh.twins) else None
    cells = [(block.kind, block.nodes) for block in blocks]
    meshio.gmsh.write(path, meshio.Mesh(mesh.points, cells, cell_data=tags, gmsh_periodic=links), "2.2", binary=True)


def _is_loadable(path: Path) -> bool:
    """A trial on one rank, since the others would wait for ever if PETSc failed on rank 0."""
    try:
        return internals.read_gmsh(path, None, False, firedrake.COMM_SELF).getDimension() > 0
    except PETSc.Error:
        return False


def _prepare(path: Path, scratch: Path, is_periodic: bool) -> tuple[_Plan, dict[int, Array]]:
    """The plan, and the cells of each region."""
    # Imported late: meshio is slow to import, and only one rank needs it.
    from .formats import read_contents
    from .gmsh import LeftToPETSc

    try:
        contents = read_contents(path, scratch)
    except LeftToPETSc as error:
        if not _is_loadable(error.copy):
            raise MeshError(str(error)) from None
        return _Plan(error.copy, None, [], error.names, []), {}
    try:
        mesh = cleaned(contents, is_periodic)
    except MeshError as error:
        raise MeshError(f"The mesh file {path} cannot be used. {error}") from None
    _write(mesh, scratch / "clean.msh")
    return _Plan(scratch / "clean.msh", mesh.dimension, list(mesh.cell_sets), mesh.names, mesh.notices), mesh.cell_sets


def read_mesh(
    path: str | os.PathLike[str], *, comm: Comm | None = firedrake.COMM_WORLD, periodic: bool = True, **options: object
) -> internals.Mesh:
    """A Firedrake mesh from a file. docs/guides/meshes.md lists the formats, and what is read of each.

    Curved cells are straightened and quadrilaterals among triangles are split, with a warning.
    Boundary and cell tags become Firedrake's ids, and ``mesh_tags`` gives their names.

    Parameters
    ----------
    path
        The file, which only rank 0 reads.
    comm
        The ranks that share the mesh.
    periodic
        Whether Gmsh's periodic sides are joined.
    **options
        Passed on to ``firedrake.Mesh``.

    Examples
    --------
    >>> mesh = read_mesh("channel.msh")
    >>> inlet = mesh_tags(mesh).boundaries["inlet"]
    """
    comm = comm or firedrake.COMM_WORLD
    with tempfile.TemporaryDirectory() as scratch:
        with failing_together(comm):
            prepared, cell_sets = _prepare(Path(path), Path(scratch), periodic) if comm.rank == 0 else (None, {})
        plan: _Plan = comm.bcast(prepared)
        plex = internals.read_gmsh(plan.file, plan.dimension, periodic, comm)
    if plan.dimension is not None:
        internals.set_cell_tags(plex, {tag: cell_sets.get(tag, np.zeros(0)) for tag in plan.regions})
    store_names(plex, plan.names)
    if plan.notices:
        warnings.warn(f"{path}: {'; '.join(plan.notices)}.", stacklevel=2)
    return firedrake.Mesh(plex, comm=comm, **options)
