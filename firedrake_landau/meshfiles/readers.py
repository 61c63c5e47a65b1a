"""From a file to blocks of elements with their tags, through meshio."""

import codecs
import contextlib
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import meshio
import numpy as np
from meshio.gmsh import _gmsh40, _gmsh41

from ..errors import MeshError
from ..support.arrays import Array

# Cell data that other formats use for what Gmsh calls physical groups.
_TAG_NAMES = ("gmsh:physical", "medit:ref", "CellEntityIds", "cell_tags", "su2:tag", "nastran:ref", "netgen:index",
              "ugrid:ref", "tetgen:ref", "avsucd:material", "name_to_read")  # fmt: skip
_ENTITIES = re.compile(rb"^\$Entities\s*?\n(.*?\$EndEntities\s*?\n)", re.DOTALL | re.MULTILINE)


class Block(NamedTuple):
    """Elements of one type. One with several tags is listed once for each; zero is no tag."""

    kind: str
    nodes: Array
    tags: Array


class Contents(NamedTuple):
    points: Array
    blocks: list[Block]
    periodic: list[Any]  # Gmsh's links, as meshio gives them


class Unreadable(MeshError):
    """meshio failed on a Gmsh file that seems complete."""


def _plain(raw: bytes) -> bytes:
    """Without a byte-order mark and, if it is text, with Unix line ends."""
    for mark, encoding in (
        (codecs.BOM_UTF8, "utf-8-sig"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if raw.startswith(mark):
            raw = raw[len(mark) :] if mark == codecs.BOM_UTF8 else raw.decode(encoding, "replace").encode()
    is_binary = b"\0" in raw
    return raw if is_binary else raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n").lstrip(b"\n")


def _quietly(read: Any, *arguments: Any) -> meshio.Mesh:
    """meshio prints its complaints, and exits when it gives up."""
    output = io.StringIO()
    try:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output), np.errstate(all="ignore"):
            return read(*arguments)
    except SystemExit:
        raise ValueError(" ".join(output.getvalue().split())) from None


def read_contents(path: Path, scratch: Path) -> Contents:
    """A cleaned copy of a Gmsh file is left at ``scratch / "plain.msh"``."""
    if not path.is_file():
        raise MeshError(
            f"{path} is a folder, not a mesh file." if path.is_dir() else f"The mesh file {path} does not exist."
        )
    original = path.read_bytes()
    raw = _plain(original)
    if not raw.strip():
        raise MeshError(f"The mesh file {path} is empty.")
    if raw.lstrip().startswith(b"$"):
        return _read_gmsh(path, raw.lstrip(), scratch)
    if path.suffix.lower() == ".geo":
        raise MeshError(f"{path} is a Gmsh script, not a mesh. Run gmsh -2 (or -3) on it first.")
    try:
        try:
            mesh = _quietly(meshio.read, path)
        except Exception:
            if raw == original:
                raise
            (copy := scratch / path.name).write_bytes(raw)
            mesh = _quietly(meshio.read, copy)
        return Contents(
            mesh.points, [Block(cells.type, cells.data, tags) for cells, tags in zip(mesh.cells, _tags(mesh))], []
        )
    except Exception as error:
        raise MeshError(f"{path} is truncated, damaged or in no format that meshio knows: {error}") from None


def _tags(mesh: meshio.Mesh) -> list[Array]:
    for name in _TAG_NAMES:
        if name in mesh.cell_data:
            return [np.asarray(tags).ravel().astype(np.int64) for tags in mesh.cell_data[name]]
    tags = [np.zeros(len(cells), np.int64) for cells in mesh.cells]
    named = [members for name, members in mesh.cell_sets.items() if not name.startswith("gmsh:")]
    for number, members in enumerate(named, start=1):
        for block, chosen in zip(tags, members):
            block[np.asarray([] if chosen is None else chosen, np.int64)] = number
    return tags


def _read_gmsh(path: Path, raw: bytes, scratch: Path) -> Contents:
    if re.match(rb"\$NOD\s", raw):
        raise MeshError(f"{path} is in Gmsh's format 1. Open it in Gmsh and save it again.")
    if not re.search(rb"\$End\w+\s*\Z", raw[-200:]) or b"$EndNodes" not in raw and b"$Nodes" in raw:
        raise MeshError(f"The mesh file {path} is truncated: it ends in the middle of a section.")
    if b"$EndElements" not in raw:
        raise MeshError(f"The mesh file {path} has no cells: it is truncated, or was saved before meshing.")
    # meshio takes a bare "4" for 4.1, and names are of no use here but may be in any encoding.
    raw = re.sub(rb"(\$MeshFormat\s+4) ", rb"\1.0 ", raw, count=1)
    raw = re.sub(rb"\$PhysicalNames.*?\$EndPhysicalNames\s*", b"", raw, count=1, flags=re.DOTALL)
    (scratch / "plain.msh").write_bytes(raw)
    try:
        groups, raw = _without_entities(raw, scratch)
        (scratch / "bare.msh").write_bytes(raw)
        mesh = _quietly(meshio.gmsh.read, scratch / "bare.msh")
        if groups is None:
            blocks = [Block(cells.type, cells.data, tags) for cells, tags in zip(mesh.cells, _tags(mesh))]
        else:
            blocks = [
                Block(cells.type, cells.data, np.full(len(cells), abs(tag)))
                for cells, entities in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"])
                for tag in groups[cells.dim][entities[0]] or [0]
            ]
    except Exception as error:
        raise Unreadable(f"The mesh file {path} is damaged: {type(error).__name__}: {error}") from None
    return Contents(mesh.points, blocks, mesh.gmsh_periodic or [])


def _without_entities(raw: bytes, scratch: Path) -> tuple[Any, bytes]:
    """Each entity's physical groups, and the file without them.

    Left to itself, meshio keeps only an entity's first group, and fails if some entities have none.
    """
    header, found = re.search(rb"\$MeshFormat\s+(\S+)\s+(\d)\s+(\d+)", raw), _ENTITIES.search(raw)
    if not header or not found:
        return None, raw
    (scratch / "entities").write_bytes(found[1])
    with open(scratch / "entities", "rb") as file:
        is_ascii = header[2] == b"0"
        if header[1] == b"4.0":
            groups = _gmsh40._read_entities(file, is_ascii)
        else:
            groups = _gmsh41._read_entities(file, is_ascii, int(header[3]))[0]
    return groups, raw[: found.start()] + raw[found.end() :]
