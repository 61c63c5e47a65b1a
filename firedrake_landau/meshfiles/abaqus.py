"""Abaqus input files of one part. meshio's reader would lose sets, and all parts but the last."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..support import Array
from .contents import SIDES, SOLIDS, SURFACES, Block, Contents, Unsupported, block_of, in_any_dimension, positions_of
from .text import plain_text

# The start of an element type's name, up to its number of nodes.
_PLANE = r"D?C(?:PS|PEG?|AX|GAX|C?2D)|AC(?:2D|AX)|D?S|STRI|S?F?M3D|R3D"
_TYPES = [
    (r"(?:D?C|AC|DCC|EMC)3D(\d+)", SOLIDS | {27: "hexahedron"}),
    (rf"(?:{_PLANE})(\d)", SURFACES | {9: "quad"}),
    (r"(?:T[23]D|DC1D|R2D)(\d)", {2: "line", 3: "line"}),
]
_BEAMS = {"1": 2, "2": 3, "3": 2}
_NO_CELLS = r"MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP"
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT"}
_DEEPEST_INCLUDE = 20  # Files that are nested more deeply must include themselves.


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: str
    is_in_assembly: bool  # but not in an instance


def _text(path: Path, depth: int = 0) -> str:
    """With the files that it includes, and without comments."""
    if depth > _DEEPEST_INCLUDE:
        raise ValueError("its *INCLUDE lines form a loop")
    text = re.sub(r"(?m)^[ \t]*\*\*.*", "", plain_text(path))

    def included(match: re.Match[str]) -> str:
        return f"{match[1]}{match[3]}\n{_text(path.parent / match[2].strip().strip(chr(34)), depth + 1)}"

    text = re.sub(r"(?mi)^([ \t]*\*(?:include|node|element)\b.*?),\s*input\s*=([^,\n]+)(.*)", included, text)
    return re.sub(r"(?mi)^[ \t]*\*include.*", "", text)


def _cards(path: Path) -> Iterator[_Card]:
    _, *parts = re.split(r"(?m)^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z]+[ \t]*=))*.*)", _text(path))
    is_in_assembly = False
    for line, body in zip(parts[::2], parts[1::2]):
        keyword, *settings = (word.strip() for word in line.split(","))
        pairs = (setting.partition("=") for setting in settings)
        keyword = " ".join(keyword.upper().split())
        scopes = {"ASSEMBLY": True, "INSTANCE": False, "END INSTANCE": True, "END ASSEMBLY": False}
        is_in_assembly = scopes.get(keyword, is_in_assembly)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield _Card(keyword, options, body.strip(), is_in_assembly)


def _require_plain(cards: list[_Card]) -> None:
    keywords = [card.keyword for card in cards]
    is_moved = any(card.keyword == "INSTANCE" and np.any(_numbers(card.body)) for card in cards)
    if keywords.count("PART") > 1 or keywords.count("INSTANCE") > 1 or is_moved:
        raise Unsupported("an assembly of several or moved parts (write it without parts and assemblies)")
    for card in cards:
        if card.keyword in _GENERATORS or (card.keyword == "SYSTEM" and card.body):
            raise Unsupported(f"the keyword *{card.keyword}")
        if card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R":
            raise Unsupported("nodes in cylindrical or spherical coordinates")
    for opening in ("PART", "ASSEMBLY", "INSTANCE"):
        if keywords.count(opening) > keywords.count(f"END {opening}"):
            raise ValueError(f"*{opening} has no end")


def _numbers(body: str) -> Array:
    return np.array(body.replace(",", " ").split(), float)


def _nodes(body: str) -> Array:
    """Rows of a number and three coordinates, which are zero if left out."""
    rows = np.array(re.findall(r"(?m)^[ \t]*([^,\s][^,\n]*)" + r"(?:,([^,\n]*))?" * 3, body.upper().replace("D", "E")))
    rows = np.char.strip(rows.reshape(-1, 4).astype(str))
    if (rows[:, 1] == "").any() and (rows[:, 2] == "").any():
        raise ValueError("a node has no coordinates")
    return np.where(rows == "", "0", rows).astype(float)


def _elements(card: _Card) -> tuple[Array, Block]:
    name, kind, count = card.options["TYPE"].upper(), "", 0
    if beam := re.match(r"B[23]([123])", name):
        kind, count = "line", _BEAMS[beam[1]]
    for pattern, kinds in _TYPES:
        if (found := re.match(pattern, name)) and int(found[1]) in kinds:
            kind, count = kinds[int(found[1])], int(found[1])
    if not kind:
        raise Unsupported(f"elements of type {name}")
    rows = _numbers(card.body).reshape(-1, 1 + count)
    # A curved line has its middle node second.
    return rows[:, 0], block_of(kind, rows[:, [1, 3, 2]] if (kind, count) == ("line", 3) else rows[:, 1:])


class _Sets:
    """Element sets by name, in any case. One of the assembly hides one of the part with the same name."""

    def __init__(self) -> None:
        self.members: dict[tuple[bool, str], Array] = {}

    def add(self, card: _Card, labels: Array) -> None:
        key = card.is_in_assembly, card.options["ELSET"].upper()
        self.members[key] = np.union1d(self.members.get(key, []), labels)

    def labels(self, word: str, is_in_assembly: bool) -> Array:
        name = word.strip().strip('"').upper()
        bare = name.rpartition(".")[2]  # without the instance
        for key in ((is_in_assembly, name), (False, name), (False, bare)):
            if key in self.members:
                return self.members[key]
        return np.array([float(bare)])

    def listed(self, card: _Card) -> Array:
        if "GENERATE" in card.options:
            spans = [[*_numbers(line), 1][:3] for line in card.body.splitlines() if line.strip()]
            return np.concatenate([[], *(np.arange(first, last + 1, step) for first, last, step in spans)])
        if not re.search("[A-Za-z]", card.body):
            return _numbers(card.body)
        words = [word for word in re.split("[,\n]", card.body) if word.strip()]
        return np.concatenate([self.labels(word, card.is_in_assembly) for word in words])


def read(path: Path, scratch: Path) -> Contents:
    """Sets are numbered from 1: first those of *ELSET, then those of *ELEMENT, and then the surfaces."""
    cards = list(_cards(path))
    _require_plain(cards)
    # An assembly's own nodes and elements are reference points and connectors.
    in_part = [card for card in cards if not card.is_in_assembly]
    nodes = np.concatenate([np.zeros((0, 4)), *(_nodes(card.body) for card in in_part if card.keyword == "NODE")])
    sets, elements, skipped = _Sets(), [], [np.zeros(0)]
    for card in cards:
        if card.keyword == "ELSET":
            sets.add(card, sets.listed(card))
        elif card.keyword == "ELEMENT":
            if card.is_in_assembly or re.match(_NO_CELLS, card.options["TYPE"].upper()):
                skipped.append(labels := np.array(re.findall(r"(?m)^\s*(\d+)", card.body), float))
            else:
                labels, block = _elements(card)
                elements.append((labels, block._replace(nodes=positions_of(block.nodes, nodes[:, 0], "node"))))
            if "ELSET" in card.options:
                sets.add(card, labels)
    known = np.concatenate([[], *(labels for labels, _ in elements)])

    def chosen(wanted: Array, number: int) -> list[Block]:
        positions_of(np.setdiff1d(wanted, np.concatenate(skipped)), known, "element")
        return [block_of(block.kind, block.nodes[np.isin(labels, wanted)], number) for labels, block in elements]

    blocks, numbers = [block for _, block in elements], dict[tuple[bool, str], int]()
    names: dict[int, str] = {}
    with_sets = [card for card in cards if card.keyword in ("ELSET", "ELEMENT") and "ELSET" in card.options]
    for card in sorted(with_sets, key=lambda card: card.keyword == "ELEMENT"):
        name = card.options["ELSET"]
        if (key := (card.is_in_assembly, name.upper())) not in numbers:
            numbers[key] = len(numbers) + 1
            blocks += chosen(sets.members[key], numbers[key])
            if "INTERNAL" not in card.options and (key[0] or (True, key[1]) not in sets.members):
                names[numbers[key]] = name
    surfaces = [c for c in cards if c.keyword == "SURFACE" and c.options.get("TYPE", "ELEMENT").upper() == "ELEMENT"]
    notices = []
    for number, card in enumerate(surfaces, start=len(numbers) + 1):
        lines = [[*line.split(","), ""] for line in card.body.upper().splitlines() if line.strip()]
        if not all(re.fullmatch(r"[SE]\d", face.strip()) for _, face, *_ in lines):
            notices.append(f"the surface {card.options['NAME']} names no element faces, and was left out")
            continue
        names[number] = card.options["NAME"]
        for face in {face.strip() for _, face, *_ in lines}:
            wanted = [sets.labels(word, card.is_in_assembly) for word, side, *_ in lines if side.strip() == face]
            for block in chosen(np.concatenate(wanted), number):
                if len(block.nodes) and block.dimension > 1 and block.kind in SIDES:
                    kind, corners = SIDES[block.kind]
                    blocks.append(block_of(kind, block.nodes[:, corners[int(face[1]) - 1]], number))
    return Contents(nodes[:, 1:], blocks, in_any_dimension(names), is_open_ended=True, notices=notices)
