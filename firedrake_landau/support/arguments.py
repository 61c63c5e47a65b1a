"""Reading the numbers that users pass, which may be NumPy's, arrays of one entry or ``Constant``s."""

import sys

import numpy as np

from ..errors import InputError


def as_number(value: object, name: str, default: float | None = None) -> float:
    """None stands for the default, if there is one."""
    given = default if value is None else value
    try:
        return float(given.item() if isinstance(given, np.ndarray) else given)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number, not {value!r}.") from None


def as_count(value: object, name: str, default: int | None = None) -> int:
    """Infinity stands for no limit."""
    if not (number := min(as_number(value, name, default), float(sys.maxsize))).is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    return int(number)
