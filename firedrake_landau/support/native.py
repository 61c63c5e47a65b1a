"""Calling the package's C code, which Firedrake's cache compiles at first use."""

import ctypes
import platform
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from . import internals
from .arrays import Array
from .parallel import Comm
from .recording import one_call

# Firedrake's default of -ffast-math would break the exact comparisons that the C code relies on.
_STRICT = ("-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off")
# Left to itself, GCC uses only half the width of the widest vectors.
_WIDE = ("-mprefer-vector-width=512",) if platform.machine() == "x86_64" else ()
_INTEGERS = int, np.integer
_POINTER: Callable[..., object] = (ctypes.c_char * 0).from_buffer


def _as_argument(value: object) -> object:
    if isinstance(value, np.ndarray):
        try:
            return _POINTER(value)  # This is several times quicker, but only for writable memory.
        except (TypeError, ValueError):
            if not value.flags.c_contiguous:
                raise TypeError("C code needs contiguous arrays") from None
            return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, _INTEGERS):
        return ctypes.c_int64(int(value))
    return ctypes.c_double(value) if isinstance(value, float) else value


class Library:
    """Compiled C. Arrays are passed as pointers, integers as ``int64_t`` and floats as ``double``."""

    def __init__(self, source: str, comm: Comm, strict: bool = True) -> None:
        self._library = internals.compile_c(source, _STRICT if strict else _WIDE, comm)

    def __call__(self, name: str, *arguments: object, returns: type = ctypes.c_int64) -> Any:
        function = getattr(self._library, name)
        function.restype = returns
        return function(*map(_as_argument, arguments))

    @one_call
    def entrywise(self, name: str, count: int, first: Array, *others: object) -> list[Array]:
        """So many new arrays like the first argument, from a function of their length, the arguments and them."""
        given = [np.ascontiguousarray(each) if isinstance(each, np.ndarray) else each for each in (first, *others)]
        results = [np.empty(len(first)) for _ in range(count)]
        self(name, len(first), *given, *results)
        return results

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
