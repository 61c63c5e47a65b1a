"""What the descriptions share."""

from collections.abc import Iterable
from types import UnionType

from ..errors import InputError

# Descriptions are frozen, since a stepper would not see a replaced term. This sets their checked values.
store = object.__setattr__


def require_kind(values: Iterable[object], kind: type | UnionType, message: str) -> None:
    for value in values:
        if not isinstance(value, kind):
            raise InputError(f"{message}, not {type(value).__name__}.")


def store_tuple(description: object, name: str, kind: type | UnionType, message: str) -> None:
    """Turn an attribute that is None, one value or a list of them into a tuple of that kind."""
    given = getattr(description, name)
    values = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    require_kind(values, kind, message)
    store(description, name, values)
