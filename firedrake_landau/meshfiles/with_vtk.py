"""Formats that VTK reads: its own, Exodus and XDMF."""

import pickle
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from scipy.io import netcdf_file

from ..support import Array
from .contents import KINDS, NO_TAG, Block, Contents, Copies, Truncated, Unsupported, block_of
from .text import plain_bytes
from .with_meshio import TAG_NAMES

# VTK's numbers for each kind of cell, curved ones included.
_TYPES = {
    "vertex": (1, 2),
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quad": (8, 9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 33, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_KIND_OF = {number: kind for kind, numbers in _TYPES.items() for number in numbers}
_ANY_SIZE = {(4, 2): "line", (7, 3): "triangle", (7, 4): "quad"}
_OTHERS = {4: "polyline", 6: "triangle strip", 7: "polygon", 42: "polyhedron"}
_AROUND = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # Pixels and voxels are numbered as on a grid.
_TAGS = [name.lower() for name in (*TAG_NAMES, "material", "MaterialIDs", "mat_id", "attribute", "region", "RegionId")]
_BOOKKEEPING = re.compile(r"(?i)^vtk|^gmsh:|rank|partition|global|proc")
_TROUBLE = re.compile(r"(?i).*(error|err\||premature|unexpected|mismatch|could not|cannot|unable|unrecog).*")


class Piece(NamedTuple):
    points: Array
    types: Array
    offsets: Array
    nodes: Array
    arrays: dict[str, Array]  # with one number for each cell
    tag: tuple[int, str, bool] | None  # of all its cells: a number, a name and whether they are sides


def pieces_in(path: Path, kind: str, scratch: Path) -> list[Piece]:
    script, output = Path(__file__).with_name("vtk_script.py"), scratch / "pieces"
    command = [sys.executable, "-P", str(script), kind, str(path.absolute()), str(output)]
    result = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, errors="replace")
    messages = re.sub(r"\x1b\[[\d;]*m", "", result.stderr + result.stdout).replace(str(path.absolute()), "the file")
    if lacking := re.search(r"ModuleNotFoundError: No module named '(\w+)", messages):
        raise ModuleNotFoundError(name=lacking[1])
    if trouble := _TROUBLE.search(messages):
        raise ValueError(re.sub(r".*(ERR\||WARN\||\(0x\w+\):) *", "", trouble[0]))
    if result.returncode:
        raise ValueError("VTK's reader crashed")
    return [Piece(*fields) for fields in pickle.loads(output.read_bytes())]


def _tags(piece: Piece, takes_floats: bool, notices: list[str]) -> Array:
    """From an array with a usual name, or else from the only one of whole numbers."""
    if piece.tag:
        return np.full(len(piece.types), piece.tag[0])
    whole = {name: data for name, data in piece.arrays.items() if name and np.array_equal(data, np.round(data))}
    usual = sorted((name for name in whole if name.lower() in _TAGS), key=lambda name: _TAGS.index(name.lower()))
    others = [n for n in whole if (takes_floats or whole[n].dtype.kind in "iu") and not _BOOKKEEPING.search(n)]
    if usual or len(others) == 1:
        return whole[(usual or others)[0]]
    if others:
        notices.append(f"none of the cell arrays {others} was taken for tags; call the right one 'material'")
    return np.full(len(piece.types), NO_TAG)


def _blocks(piece: Piece, tags: Array) -> list[Block]:
    blocks, sizes = [], np.diff(piece.offsets)
    if len(sizes) != len(piece.types) or len(tags) != len(sizes):
        raise ValueError("its arrays differ in length")
    # VTK's types fit in a byte, so one number stands for a size and a type.
    for key in np.unique(256 * sizes + piece.types):
        size, number = divmod(int(key), 256)
        kind = _KIND_OF.get(number) or _ANY_SIZE.get((number, size)) or _OTHERS.get(number, f"{number} (VTK's number)")
        if number == 0 or size < (3 if number == 7 else KINDS.get(kind, (0, 0))[1]):
            raise ValueError("a cell has too few nodes")
        chosen = np.flatnonzero((piece.types == number) & (sizes == size))
        nodes = piece.nodes[np.add.outer(piece.offsets[chosen], _AROUND.get(number, range(size)))]
        if nodes.min() < 0 or nodes.max() >= len(piece.points):
            raise ValueError("some cells refer to nodes that it does not have")
        blocks.append(block_of(kind, nodes, tags[chosen]))
    return blocks


def contents_of(pieces: list[Piece], takes_floats: bool = False) -> Contents:
    """Pieces with equal points share them. Others are joined where their points coincide."""
    contents, starts, top = Contents(np.zeros((0, 3)), []), list[tuple[Array, int]](), 0
    for piece in pieces:
        start = next((start for points, start in starts if np.array_equal(points, piece.points)), None)
        if start is None:
            starts.append((piece.points, start := sum(len(points) for points, _ in starts)))
        for block in _blocks(piece, _tags(piece, takes_floats, contents.notices)):
            if piece.tag and piece.tag[2] and block.dimension == top:
                continue  # A shell's upper or lower side is no boundary.
            top = max(top, block.dimension)
            contents.blocks.append(block._replace(nodes=block.nodes + start))
            if piece.tag and not piece.tag[1].startswith("Unnamed "):
                contents.names[block.dimension, piece.tag[0]] = piece.tag[1]
    contents.points = np.concatenate([contents.points, *(points for points, _ in starts)])
    # Discontinuous data is written with each cell's own nodes.
    is_scattered = all(np.bincount(piece.nodes).max(initial=0) <= 1 for piece in pieces)
    contents.copies = Copies.SAME if len(starts) > 1 or is_scattered else Copies.SLIT
    return contents


def _first_frame(path: Path) -> list[Path]:
    frames = [element.attrib for element in ElementTree.fromstring(plain_bytes(path).lstrip()).iter("DataSet")]
    return [path.parent / frame["file"] for frame in frames if frame.get("timestep") == frames[0].get("timestep")]


def _xml_pieces(path: Path, scratch: Path) -> tuple[list[Piece], int]:
    """With the number of parts that VTK has put together."""
    raw = plain_bytes(path).lstrip()
    if not re.search(rb"</VTKFile\s*>\s*(<!--.*-->\s*)*\Z", raw[-1000:]):
        raise Truncated("it does not end with </VTKFile>")
    if re.search(rb"<VTKFile[^>]*type=.P(Unstr|Poly|Str|Rect|Image)", raw[:1000]):
        sources = [path.parent / element.attrib["Source"] for element in ElementTree.fromstring(raw).iter("Piece")]
        for source in sources:
            source.stat()
        return pieces_in(path, "xml", scratch), len(sources)
    (copy := scratch / f"tidy{path.suffix.lower()}").write_bytes(raw)
    return pieces_in(copy, "xml", scratch), raw.count(b"<Piece")


def read_vtk(path: Path, scratch: Path) -> Contents:
    """Of a series, the first frame."""
    if path.suffix.lower() == ".vtk":
        (copy := scratch / "tidy.vtk").write_bytes(plain_bytes(path).lstrip())
        return contents_of(pieces_in(copy, "legacy", scratch))
    found = [_xml_pieces(file, scratch) for file in (_first_frame(path) if path.suffix.lower() == ".pvd" else [path])]
    contents = contents_of([piece for pieces, _ in found for piece in pieces])
    if sum(count for _, count in found) > 1:
        contents.copies = Copies.SAME
    return contents


def read_exodus(path: Path, scratch: Path) -> Contents:
    with path.open("rb") as file:
        if file.read(4) in (b"CDF\1", b"CDF\2"):
            # netCDF's own library would fill a cut-off file up with zeros.
            file.seek(0)
            sizes = netcdf_file(file, mmap=False).dimensions
            if sizes.get("num_elems_global", 0) > sizes.get("num_elem", 0):
                raise Unsupported("only one part of a decomposed mesh (join the parts with epu)")
    return contents_of(pieces_in(path, "exodus", scratch))


def read_xdmf(path: Path, scratch: Path) -> Contents:
    """All grids count, so one of tagged facets may stand beside one of cells."""
    root = ElementTree.fromstring(plain_bytes(path).lstrip())
    for element in root.iter("DataItem"):
        if element.get("Format", "XML") != "XML" and element.text:
            text = element.text.strip()
            name, colon, dataset = text.rpartition(":") if element.get("Format") == "HDF" else (text, "", "")
            (source := path.absolute().parent / name).stat()
            element.text = f"{source}{colon}{dataset}"
        if element.get("Format") != "Binary":
            element.set("Precision", "8")  # VTK would round to the default of 4 bytes.
    for link in (element for element in root.iter() if element.tag.endswith("XInclude}include")):
        link.tag = "{http://www.w3.org/2001/XInclude}include"  # Some write it with https.
        if "href" in link.attrib:
            link.set("href", str(path.absolute().parent / link.attrib["href"]))
    ElementTree.ElementTree(root).write(copy := scratch / "tidy.xdmf", xml_declaration=True, encoding="utf-8")
    return contents_of(pieces_in(copy, "xdmf", scratch), takes_floats=True)
