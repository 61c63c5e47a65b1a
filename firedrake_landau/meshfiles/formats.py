"""Which reader a file goes to, and what its failures mean."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..errors import MeshError
from . import abaqus, gmsh, netgen, surfaces, triangle, with_meshio, with_vtk
from .contents import Contents, Truncated, Unsupported
from .text import cut_line_notices, plain_bytes


class Format(NamedTuple):
    name: str
    suffixes: str
    read: Callable[[Path, Path], Contents]  # from the file and a folder for scratch files


_GMSH = Format("Gmsh", "", gmsh.read)
_PROMISED = [
    _GMSH,
    Format("Exodus", ".e .exo .ex2 .exii .g .gen", with_vtk.read_exodus),
    Format("XDMF", ".xdmf .xmf", with_vtk.read_xdmf),
    Format("VTK", ".vtk .vtu .vtp .pvtu .pvtp .pvd", with_vtk.read_vtk),
    Format("MED", ".med .rmed", with_meshio.read_med),
    Format("Abaqus", ".inp", abaqus.read),
    Format("SU2", ".su2", with_meshio.read_su2),
    Format("Medit", ".mesh .meshb", with_meshio.read_medit),
    Format("Netgen", ".vol .vol.gz", netgen.read),
    Format("Nastran", ".bdf .nas .fem", with_meshio.read_nastran),
    Format("Triangle or TetGen", ".node .ele", triangle.read),
    Format("STL", ".stl", surfaces.read_stl),
    Format("OBJ", ".obj", surfaces.read_obj),
    Format("PLY", ".ply", surfaces.read_ply),
    Format("OFF", ".off", surfaces.read_off),
]
_OTHER = Format("", "", with_meshio.read_other)
_CONVERT = f"Convert it to one of these formats: {', '.join(known.name for known in _PROMISED)}."


def _format_of(path: Path) -> Format:
    if not path.is_file():
        raise MeshError(
            f"{path} is a folder, not a mesh file." if path.is_dir() else f"The mesh file {path} does not exist."
        )
    start = plain_bytes(path).lstrip()
    if not start:
        raise MeshError(f"The mesh file {path} is empty.")
    if re.match(rb"\$(MeshFormat|Comments|NOD)\s", start) or (start[:1] == b"$" and path.suffix.lower() == ".msh"):
        return _GMSH
    if path.suffix.lower() == ".geo":
        raise MeshError(f"{path} is a Gmsh script, not a mesh. Run gmsh -2 (or -3) on it first.")
    return next((known for known in _PROMISED if path.name.lower().endswith(tuple(known.suffixes.split()))), _OTHER)


def read_contents(path: Path, scratch: Path) -> Contents:
    try:
        found = _format_of(path)
    except OSError as error:
        raise MeshError(f"The mesh file {path} cannot be opened: {error.strerror}.") from None
    try:
        contents = found.read(path, scratch)
        contents.notices += cut_line_notices(path) if contents.is_open_ended else []
        return contents
    except Unsupported as feature:
        raise MeshError(f"The mesh file {path} has {feature}, which read_mesh does not support.") from None
    except Truncated as lack:
        raise MeshError(f"The mesh file {path} is truncated: {lack}.") from None
    except MeshError:
        raise
    except ModuleNotFoundError as error:
        package = {"vtkmodules": "vtk"}.get(name := str(error.name).partition(".")[0], name)
        raise MeshError(f"Reading {path} needs the Python package {package}: pip install {package}") from None
    except FileNotFoundError as error:
        raise MeshError(f"The mesh file {path} needs {error.filename}, which does not exist.") from None
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        if found is _OTHER:
            raise MeshError(f"{path} is in no format that could be read ({reason}). {_CONVERT}") from None
        raise MeshError(f"The {found.name} file {path} is truncated or damaged ({reason}).") from None
