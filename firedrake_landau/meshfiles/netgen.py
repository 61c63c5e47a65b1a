"""Netgen's .vol files. meshio's reader stops at the sections that Netgen has added since 2022."""

import gzip
import re
from pathlib import Path

import numpy as np

from .contents import NO_TAG, SOLIDS, SURFACES, Block, Contents, Truncated, Unsupported, block_of
from .text import decoded, plain_text, table_of

_NAME_SECTIONS = ("materials", "bcnames", "cd2names")  # By codimension.


def _cells(count: int, body: str, tag_column: int, size_column: int, kinds: dict[int, str]) -> list[Block]:
    """Each line has a tag, its number of nodes and then the nodes."""
    blocks = []
    for size in np.unique(table_of(body, count, size_column + 1)[:, size_column]).astype(int):
        if size not in kinds:
            raise Unsupported(f"elements with {size} nodes")
        lines = re.findall(rf"(?m)^[ \t]*(?:\S+[ \t]+){{{size_column}}}{size}[ \t].*", body)
        rows = table_of("\n".join(lines), columns=size_column + 1 + size)
        blocks.append(block_of(kinds[size], rows[:, size_column + 1 :] - 1, rows[:, tag_column]))
    return blocks


def read(path: Path, scratch: Path) -> Contents:
    text = decoded(gzip.decompress(path.read_bytes())) if path.suffix.lower() == ".gz" else plain_text(path)
    text, end, _ = re.sub(r"#.*", "", text).partition("endmesh")
    if not end:
        raise Truncated("it has no endmesh")
    if re.search(r"surf1\s+surf2\s+p1\s+p2", text):
        # Each segment then takes two lines.
        text = re.sub(r"surf1\s+surf2\s+p1\s+p2", "", text)
        text = re.sub(
            r"(?m)(?<=^edgesegmentsgi2)(\s+\d+)([-+.\deE\s]*)^",
            lambda found: f"{found[1]}\n" + "\n".join(found[2].strip().splitlines()[::2]) + "\n",
            text,
        )
    _, *parts = re.split(r"(?m)^[ \t]*([a-z]\w+)\s+(\d+)[ \t]*$", text)
    sections = {name: (int(count), body) for name, count, body in zip(parts[::3], parts[1::3], parts[2::3])}
    dimension = sections.get("dimension", (3,))[0]
    contents = Contents(table_of(sections["points"][1], sections["points"][0], 3), [])
    for name, (count, body) in sections.items():
        if name == "volumeelements":
            contents.blocks += _cells(count, body, 0, 1, SOLIDS | {13: "pyramid"})
        elif name.startswith("surfaceelements"):
            contents.blocks += _cells(count, body, 1, 4, SURFACES)
        elif name == "edgesegmentsgi3":
            rows = table_of(body, count, 7)
            contents.blocks.append(block_of("line", rows[:, :2] - 1, rows[:, 6] + 1))
        elif name in ("edgesegments", "edgesegmentsgi", "edgesegmentsgi2"):
            rows = table_of(body, count, 4)
            contents.blocks.append(block_of("line", rows[:, 2:] - 1, np.where(rows[:, 0], rows[:, 0], NO_TAG)))
        elif name.startswith("edgesegments"):
            raise Unsupported(f"the section {name}")
        elif name == "pointelements":
            rows = table_of(body, count, 2)
            contents.blocks.append(block_of("vertex", rows[:, :1] - 1, rows[:, 1]))
        elif name in _NAME_SECTIONS:
            listed = re.findall(r"(?m)^[ \t]*(\d+)[ \t]+(\S.*?)\s*$", body)
            contents.names |= {(dimension - _NAME_SECTIONS.index(name), int(number)): label for number, label in listed}
        elif name == "identifications" and count:
            contents.notices.append("its identified sides were not joined, and stay boundaries")
    return contents
