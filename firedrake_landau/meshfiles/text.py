"""Reading text in any encoding, and tables of numbers."""

import codecs
import io
import re
from pathlib import Path

import numpy as np

from ..support import Array
from .contents import Truncated


def plain_bytes(path: Path) -> bytes:
    """A text file as UTF-8 or ASCII, without a byte-order mark and with Unix line ends. A binary one is unchanged."""
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = raw.decode("utf-16", "replace").encode()
    raw = raw.removeprefix(codecs.BOM_UTF8)
    if b"\0" in raw:
        return raw
    text = re.sub(r"\A(\s*<\?xml[^>]*?)\s+encoding=\S+?['\"]", r"\1", decoded(raw))  # It is no longer true.
    return text.replace("\r\n", "\n").replace("\r", "\n").strip("\n\x1a").encode() + b"\n"


def cut_line_notices(path: Path) -> list[str]:
    """For formats without an end mark, whose last number may have lost digits."""
    is_whole = path.read_bytes()[-64:].rstrip(b" \t\0\x1a").endswith((b"\n", b"\r"))
    return [] if is_whole else ["it ends in the middle of a line, so it may be truncated"]


def decoded(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def plain_text(path: Path) -> str:
    return decoded(plain_bytes(path))


def table_of(text: str, rows: int | None = None, columns: int | None = None) -> Array:
    """Lines of numbers, of which there should be so many. With ``columns``, any further ones are left out."""
    table = np.zeros((0, columns or 0))
    if text.strip():
        table = np.loadtxt(io.StringIO(text), ndmin=2, usecols=columns and range(columns))
    if rows is not None and len(table) < rows:
        raise Truncated(f"a table of {rows} rows has only {len(table)}")
    if rows is not None and len(table) > rows:
        raise ValueError(f"a table of {rows} rows has {len(table)}")
    return table
