"""The formats of computer graphics. Their named solids and groups become regions."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..support import Array
from .contents import NO_TAG, Contents, Copies, Truncated, Unsupported, block_of
from .text import cut_line_notices, decoded, plain_bytes, plain_text, table_of
from .with_meshio import blocks_of, read_text, read_with_meshio
from .with_vtk import contents_of, pieces_in


def _groups(text: str, heading: str, face: str) -> tuple[Array, dict[tuple[int, int], str]]:
    """A tag for each face, from the heading above it, and the tags' names."""
    before, *parts = re.split(rf"(?mi)^[ \t]*(?:{heading})\b[ \t]*(.*)", text)
    names = [name.strip() for name in parts[::2]]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names), start=1)}
    counts = [len(re.findall(rf"(?mi)^[ \t]*{face}\s", body)) for body in (before, *parts[1::2])]
    tags = np.repeat([NO_TAG, *(numbers[name] for name in names)], counts)
    return tags, {(2, number): name for name, number in numbers.items() if name}


def read_stl(path: Path, scratch: Path) -> Contents:
    raw = path.read_bytes()
    # A binary file has a header of 80 bytes, a count, and 50 bytes for each triangle.
    if len(raw) == 84 + 50 * int.from_bytes(raw[80:84], "little"):
        mesh = read_with_meshio(path, "stl")
        return Contents(mesh.points, blocks_of(mesh), copies=Copies.SAME)
    text = plain_text(path)
    if "\0" in text or not re.search(r"(?i)endsolid.*\s*\Z", text):
        raise Truncated("it is not as long as it announces" if "\0" in text else "it has no endsolid")
    # meshio needs a normal for each facet, although nothing uses it.
    tidy = re.sub(r"(?m)^facet\b.*", "facet normal 0 0 0", re.sub(r"\s*\n\s*", "\n", text.lower().lstrip()))
    mesh = read_text(tidy, "stl", scratch)
    tags, names = _groups(text, "solid", "facet")
    blocks = [block_of("triangle", cells.data, tags) for cells in mesh.cells]
    return Contents(mesh.points, blocks, names, copies=Copies.SAME)


def read_obj(path: Path, scratch: Path) -> Contents:
    text = re.sub(r"#.*", "", plain_text(path)).replace("\\\n", " ")
    if re.search(r"(?m)^\s*(surf|cstype)\s", text):
        raise Unsupported("free-form surfaces")
    # Without normals and texture coordinates, VTK has no reason to repeat nodes.
    lines = re.findall(r"(?m)^[ \t]*([vf][ \t].*)", text)
    (scratch / "tidy.obj").write_text(re.sub(r"/\S*", "", "\n".join(lines)) + "\n", encoding="utf-8")
    (piece,) = pieces_in(scratch / "tidy.obj", "obj", scratch)
    tags, names = _groups(text, "g|o", "f")
    contents = contents_of([piece._replace(arrays={"material": tags})])
    return replace(contents, names=names, copies=Copies.SEAM, is_open_ended=True)


def read_ply(path: Path, scratch: Path) -> Contents:
    raw = plain_bytes(path).lstrip()
    header, end, body = raw.partition(b"end_header")
    counts = {name: int(count) for name, count in re.findall(r"element\s+(\w+)\s+(\d+)", decoded(header))}
    if not end or (b"ascii" in header and len(re.findall(rb"\S.*", body)) < sum(counts.values())):
        raise Truncated("it has fewer lines than it announces")
    if "tristrips" in counts:
        raise Unsupported("triangle strips")
    if b"ascii" in header:
        raw = re.sub(rb"[ \t]+", b" ", re.sub(rb"\s*\n\s*", b"\n", raw))
    (copy := scratch / "tidy.ply").write_bytes(raw)
    (piece,) = pieces_in(copy, "ply", scratch)
    if len(piece.types) < counts.get("face", 0):
        raise Truncated("it has fewer faces than it announces")
    if re.search(rb"property\s+(double|float64)\s+x\s", header):
        piece = piece._replace(points=read_with_meshio(copy, "ply").points)  # VTK would round them.
    notices = cut_line_notices(path) if b"ascii" in header else []
    return replace(contents_of([piece._replace(arrays={})]), copies=Copies.SEAM, notices=notices)


def read_off(path: Path, scratch: Path) -> Contents:
    """meshio reads only triangles without colours, and VTK only single precision."""
    text = re.sub(r"#.*", "", plain_text(path))
    header = re.match(r"\s*(\w*OFF)( +BINARY)?\s*(?:(\d+)\s+(\d+).*\n)?", text)
    if header and (header[2] or re.search("[4n]", header[1])):
        raise Unsupported(f"the variant {header[1]}{header[2] or ''}")
    if not header or not header[3]:
        raise ValueError("it lacks OFF or the counts")
    lines, (points, faces) = re.findall(r"\S.*", text[header.end() :]), map(int, header.group(3, 4))
    listing = "\n".join(lines[points : points + faces])
    blocks = []
    for size in np.unique(table_of(listing, faces, 1)).astype(int):
        rows = table_of("\n".join(re.findall(rf"(?m)^{size}\b.*", listing)), columns=1 + size)
        blocks.append(block_of({1: "vertex", 2: "line", 3: "triangle", 4: "quad"}.get(size, "polygon"), rows[:, 1:]))
    vertices = table_of("\n".join(lines[:points]), points, 3)
    return Contents(vertices, blocks, copies=Copies.SEAM, notices=cut_line_notices(path))
