"""Calling the package's C code, which Firedrake's cache compiles at first use."""

import ctypes
import platform
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from . import internals
from .parallel import Comm

# Firedrake's default of -ffast-math would break the exact comparisons that the C code relies on.
_STRICT = ("-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off")
# Left to itself, GCC uses only half the width of the widest vectors.
_WIDE = ("-mprefer-vector-width=512",) if platform.machine() == "x86_64" else ()


def _as_argument(value: object) -> object:
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("C code needs contiguous arrays")
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, int | np.integer):
        return ctypes.c_int64(int(value))
    return ctypes.c_double(value) if isinstance(value, float) else value


class Library:
    """Compiled C. Arrays are passed as pointers, integers as ``int64_t`` and floats as ``double``."""

    def __init__(self, source: str, comm: Comm, strict: bool = True) -> None:
        self._library = internals.compile_c(source, _STRICT if strict else _WIDE, comm)

    def __call__(self, name: str, *arguments: object, returns: type = ctypes.c_int64) -> Any:
        function = self.function(name)
        function.restype = returns
        return function(*map(_as_argument, arguments))

    def function(self, name: str) -> "ctypes._NamedFuncPointer":
        return getattr(self._library, name)

    def handle(self, name: str, *arguments: object) -> ctypes.c_void_p:
        """Call a function that returns a pointer."""
        return ctypes.c_void_p(self(name, *arguments, returns=ctypes.c_void_p))


@cache
def source_beside(module_file: str) -> str:
    """The C file with the same stem as a Python module."""
    return Path(module_file).with_suffix(".c").read_text(encoding="utf-8")


def lanes_source() -> str:
    """C that defines ``LANES``, to go before any code with vector types."""
    return source_beside(__file__)


def library_beside(module_file: str, comm: Comm, strict: bool = True) -> Library:
    return Library(source_beside(module_file), comm, strict)
