"""The tables that Triangle and TetGen write, each in a file of its own. meshio reads neither markers nor triangles."""

import re
from pathlib import Path

import numpy as np

from ..support import Array
from .contents import NO_TAG, Contents, Truncated, Unsupported, block_of, positions_of
from .text import plain_text, table_of


def _table(path: Path) -> tuple[list[int], Array]:
    """The numbers of the first line, and the rows that they announce.

    Of a .poly file it is the segments, provided that it lists no nodes of its own, as when Triangle wrote it.
    """
    lines = re.findall(r"\S.*", re.sub(r"#.*", "", plain_text(path)))
    if not lines:
        raise Truncated(f"{path.name} is empty")
    if path.suffix.lower() == ".poly":
        if int(lines[0].split()[0]):
            return [0, 0], np.zeros((0, 4))
        lines = lines[1 : 2 + int(lines[1].split()[0])]
    sizes = [int(word) for word in lines[0].split()]
    return [*sizes, 0, 0], table_of("\n".join(lines[1:]), sizes[0])


def read(path: Path, scratch: Path) -> Contents:
    def beside(suffix: str) -> Path:
        capitals = path.with_suffix(suffix.upper())
        return capitals if capitals.is_file() else path.with_suffix(suffix)

    (_, dimension, *_), nodes = _table(beside(".node"))
    (_, corners, attributes, *_), cells = _table(beside(".ele"))
    labels = nodes[:, 0]
    if cells.shape[1:] != (1 + corners + attributes,) and len(cells):
        raise ValueError("the elements have other columns than announced")
    regions = cells[:, -1] if attributes else np.array(NO_TAG)
    if (regions != np.round(regions)).any():
        raise Unsupported("region attributes that are not whole numbers")
    kind, side = {2: ("triangle", "line"), 3: ("tetra", "triangle")}[dimension]
    blocks = [block_of(kind, positions_of(cells[:, 1 : 1 + corners], labels, "node"), regions)]
    for suffix in (".edge", ".poly") if dimension == 2 else (".face",):
        if beside(suffix).is_file():
            (count, has_markers, *_), rows = _table(beside(suffix))
            if count and has_markers:
                # TetGen lists a curved face's further nodes before its marker.
                markers = rows[:, 1 + dimension + 3 * (corners == 10)]
                ends = positions_of(rows[:, 1 : 1 + dimension], labels, "node")
                blocks.append(block_of(side, ends, np.where(markers, markers, NO_TAG)))
    return Contents(nodes[:, 1 : 1 + dimension], blocks)
