"""Formats that meshio reads, once their text is tidied and features that it would skip are refused."""

import contextlib
import io
import re
import shutil
from pathlib import Path
from typing import IO, TYPE_CHECKING

import h5py
import meshio
import numpy as np

from .contents import NO_TAG, Block, Contents, Truncated, Unsupported, block_of, count_used_nodes, in_any_dimension
from .text import plain_bytes, plain_text

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

# Cell data that stands for what Gmsh calls physical groups.
TAG_NAMES = ("gmsh:physical", "medit:ref", "CellEntityIds", "cell_tags", "su2:tag", "nastran:ref", "netgen:index",
             "ugrid:ref", "tetgen:ref", "avsucd:material", "name_to_read")  # fmt: skip
_LAGRANGE = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_MEDIT_CELLS = ("Edges", "Triangles", "Quadrilaterals", "Tetrahedra", "Prisms", "Pyramids", "Hexahedra", "Hexaedra")
_MED_CELLS = {"PO1", "SE2", "SE3", "TR3", "TR6", "QU4", "QU8", "TE4", "T10", "HE8", "H20", "PY5", "P13", "PE6", "P15"}
# Nastran's cards for cells: those that meshio reads, and how many fields of a shell's hold no material data.
_NASTRAN_CELLS = r"C(?:TRIA[3R6]|QUAD[4R89]|TRAX6|TRIAX6|SHEAR|TETRA|PYRAM?|PENTA|HEXA|BAR|BEAM|ROD)"
_NASTRAN_FIELDS = {"CTRIA[3R]": 6, "CQUAD[4R]": 7, "CTRIA6": 9}
_MOST_READS_AT_END = 100  # A sound reader meets the end of its file only a few times.


class _Finite(io.FileIO):
    """Several of meshio's readers would wait for ever for a line that a cut-off file lacks."""

    _reads_at_end = 0

    def readinto(self, buffer: "WriteableBuffer") -> int:
        count = super().readinto(buffer)
        self._reads_at_end = 0 if count else self._reads_at_end + 1
        if self._reads_at_end > _MOST_READS_AT_END:
            raise Truncated("it ends in the middle of a section")
        return count


def _open_finite(path: str, mode: str) -> IO[str] | IO[bytes]:
    file = io.BufferedReader(_Finite(path))
    return file if "b" in mode else io.TextIOWrapper(file, "utf-8", "replace")


def read_with_meshio(path: Path, file_format: str | None) -> meshio.Mesh:
    """meshio prints its complaints, and exits when it gives up."""
    output = io.StringIO()
    vars(meshio._files)["open"] = _open_finite
    try:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output), np.errstate(all="ignore"):
            return meshio.read(path, file_format)
    except SystemExit:
        raise ValueError(" ".join(output.getvalue().split())) from None
    finally:
        del vars(meshio._files)["open"]


def read_text(text: str, file_format: str, scratch: Path) -> meshio.Mesh:
    (scratch / "tidy.txt").write_text(text, encoding="utf-8")
    return read_with_meshio(scratch / "tidy.txt", file_format)


def _kind(name: str) -> str:
    kind = re.sub(r"\d+$", "", name).removeprefix("VTK_LAGRANGE_").lower()
    return _LAGRANGE.get(kind, kind)


def blocks_of(mesh: meshio.Mesh, tag_name: str | None = None) -> list[Block]:
    """In these formats zero is no tag."""
    all_tags = mesh.cell_data.get(tag_name, [0] * len(mesh.cells))
    return [
        block_of(_kind(cells.type), cells.data, np.where(tags, tags, NO_TAG))
        for cells, tags in zip(mesh.cells, all_tags)
        if len(cells)
    ]


def read_other(path: Path, scratch: Path) -> Contents:
    try:
        mesh = read_with_meshio(path, None)
    except ImportError:
        raise
    except Exception:
        (copy := scratch / path.name).write_bytes(plain_bytes(path))
        mesh = read_with_meshio(copy, None)
    tag_name = next((name for name in TAG_NAMES if name in mesh.cell_data), None)
    contents = Contents(mesh.points, blocks_of(mesh, tag_name))
    sets = {} if tag_name else dict(enumerate(mesh.cell_sets, start=1))
    for number, name in sets.items():
        members = [(cells, chosen) for cells, chosen in zip(mesh.cells, mesh.cell_sets[name]) if chosen is not None]
        contents.blocks += [block_of(_kind(c.type), c.data[np.asarray(chosen, int)], number) for c, chosen in members]
    contents.names = in_any_dimension(sets)
    contents.notices.append("its format is not among the tested ones, so its tags and its completeness are unchecked")
    return contents


def read_su2(path: Path, scratch: Path) -> Contents:
    text = re.sub(r"\s*\n\s*", "\n", re.sub(r"%.*", "", plain_text(path))).partition("FFD_NBOX")[0]
    text = re.sub(r"[ \t]*=", "=", text).lstrip()

    def counts(keyword: str) -> list[int]:
        return [int(count) for count in re.findall(rf"(?m)^{keyword}=\s*(\d+)", text)]

    if max([*counts("NZONE"), len(counts("NDIME"))]) > 1:
        raise Unsupported("several zones")
    names: dict[int, str] = {}
    markers: list[int] = []

    def numbered(match: re.Match[str]) -> str:
        name = match[1].strip()
        markers.append(int(name) if name.isdigit() else markers[-1] + 1 if markers else 1)
        if not name.isdigit():
            names[markers[-1]] = name
        return f"MARKER_TAG= {markers[-1] + 1}"  # One more, since a marker may be called 0.

    text = re.sub(r"(?m)^MARKER_TAG=(.*)", numbered, text)
    if not (counts("NPOIN") and counts("NELEM")) or len(counts("MARKER_ELEMS")) < sum(counts("NMARK")):
        raise Truncated("it lacks points, elements or markers")
    if any(markers.count(number) > 1 for number in names):
        raise Unsupported("a marker whose number is also that of a named one")
    mesh = read_text(text.replace("MARKER_ELEMS= 0\n", ""), "su2", scratch)
    if sum(map(len, mesh.cells)) < sum(counts("NELEM") + counts("MARKER_ELEMS")):
        raise Truncated("it has fewer elements than it announces")
    blocks = [block._replace(tags=np.maximum(block.tags - 1, NO_TAG)) for block in blocks_of(mesh, "su2:tag")]
    notices = [] if counts("NMARK") else ["it has no NMARK line, and may be truncated"]
    return Contents(mesh.points, blocks, in_any_dimension(names), notices=notices)


def _with_end_mark(mesh: meshio.Mesh, blocks: list[Block], mark: str, has_mark: bool) -> Contents:
    """Some programs leave out the keyword that ends a file."""
    if not has_mark and (not blocks or count_used_nodes(blocks) < len(mesh.points)):
        raise Truncated(f"it has no {mark}, and some of its vertices have no cells")
    return Contents(mesh.points, blocks, notices=[] if has_mark else [f"it has no {mark}, and may be truncated"])


def read_medit(path: Path, scratch: Path) -> Contents:
    if path.suffix.lower() == ".meshb":
        mesh = read_with_meshio(Path(shutil.copy(path, scratch / "copy.meshb")), "medit")
        # The last keyword is 54, followed by a position of four or eight bytes.
        is_whole = b"\x36" in path.read_bytes()[-12:] and not path.read_bytes()[-4:].strip(b"\0")
    else:
        text = plain_text(path)
        if text.lstrip().startswith("MFEM"):
            raise Unsupported("MFEM's own format (save it as VTK)")
        _, *parts = re.split(r"(?<!\S)([A-Z][A-Za-z]+\d?)(?!\S)", re.sub(r'#.*|".*"', "", text))
        sections = list(zip(parts[::2], parts[1::2]))
        for name, _ in sections:
            if name.startswith((*_MEDIT_CELLS, "Poly")) and re.search(r"[PQ]\d$|^Poly", name):
                raise Unsupported(f"cells of type {name}")
        wanted = [(name, *body.split(None, 1), "") for name, body in sections if name in ("Vertices", *_MEDIT_CELLS)]
        # Version 1 would be read in single precision.
        tidy = f"MeshVersionFormatted 2\nDimension {dict(sections)['Dimension'].strip()}\n"
        mesh = read_text(tidy + "".join("\n".join(section) + "\n" for section in wanted), "medit", scratch)
        is_whole = "End" in dict(sections)
    listed = zip(mesh.cells, mesh.cell_data.get("medit:ref", ()))
    blocks = [block_of(_kind(cells.type), cells.data, tags) for cells, tags in listed if len(cells)]  # 0 is a tag too.
    return _with_end_mark(mesh, blocks, "End", is_whole)


def read_nastran(path: Path, scratch: Path) -> Contents:
    text = re.sub(r"\$.*", "", plain_text(path)).upper().expandtabs(8)
    if found := re.search(r"(?m)^\s*(INCLUDE|GRDSET|BEGIN +SUPER|BEGIN +BULK +\w+)", text):
        raise Unsupported(f"the statement {found[1]}")
    text, end, _ = re.split(r"BEGIN +BULK", text)[-1].partition("ENDDATA")
    for card in set(re.findall(r"(?m)^C(?:TRI|TRA|QUAD|PLST|TETRA|PYRA|PENTA|HEX)[A-Z]*\d?\*?", text)):
        if not re.fullmatch(_NASTRAN_CELLS, card):
            raise Unsupported(f"{card} cards")
    for card, fields in _NASTRAN_FIELDS.items():
        kept = rf"{card} *(?:,[^,\n]*){{{fields - 1}}}|(?={card}[^,\n]*$).{{0,{8 * fields}}}"
        text = re.sub(rf"(?m)^({kept}).*(?:\n[+, ].*)*", r"\1", text)
    # Springs and the like are no cells. Full lines let meshio see where a card goes on without a mark.
    text = re.sub(r"(?m)^(CELAS1|CBUSH|CGAP)", r"X", re.sub(r"\s*\n(?: *\n)*", "\n", text))
    text = re.sub(r"(?m)^[^,\n]+$", lambda line: line[0].ljust(80)[:80], text)
    mesh = read_text(f"BEGIN BULK\n{text}\nENDDATA\n", "nastran", scratch)
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise Unsupported("points in local coordinate systems")
    return _with_end_mark(mesh, blocks_of(mesh, "nastran:ref"), "ENDDATA", bool(end))


def read_med(path: Path, scratch: Path) -> Contents:
    """Groups are numbered in alphabetical order. The families' listed negative numbers are tags too."""
    shutil.copyfile(path, copy := scratch / "copy.med")
    with h5py.File(copy, "r+") as file:
        if len(file["ENS_MAA"]) > 1:
            raise Unsupported(f"several meshes ({', '.join(file['ENS_MAA'])})")
        file.pop("CHA", None)  # fields
        paths: list[str] = []
        file.visit(paths.append)
        for name in paths:
            if found := re.fullmatch(r"ENS_MAA/.*/MAI/(\w+)", name):
                if found[1] not in _MED_CELLS:
                    raise Unsupported(f"cells of type {found[1]}")
                file[name].setdefault("FAM", np.zeros(file[name]["NOD"].attrs["NBR"], int))
            elif re.search(r"FAS/(.*/)?(ELEME|NOEUD)/[^/]+$", name) and "GRO" not in file[name]:
                del file[name]
    mesh = read_with_meshio(copy, "med")
    blocks = blocks_of(mesh)
    groups = {family: [name.strip("\0 ") for name in names] for family, names in mesh.cell_tags.items()}
    names = dict(enumerate(sorted(set().union(*groups.values())), start=1))
    for block, families in zip(list(blocks), mesh.cell_data["cell_tags"]):
        blocks.append(block_of(block.kind, block.nodes[families < 0], families[families < 0]))
        for number, name in names.items():
            is_member = np.isin(families, [family for family, listed in groups.items() if name in listed])
            blocks.append(block_of(block.kind, block.nodes[is_member], number))
    return Contents(mesh.points, blocks, in_any_dimension(names))
