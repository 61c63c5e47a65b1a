"""What the descriptions share."""

from typing import Any

from ..errors import InputError

# Descriptions are frozen, since a stepper would not see a replaced term. This sets their checked values.
store = object.__setattr__


def listed(items: Any, kind: Any, message: str) -> tuple[Any, ...]:
    items = () if items is None else tuple(items) if isinstance(items, list | tuple) else (items,)
    for item in items:
        if not isinstance(item, kind):
            raise InputError(f"{message}, not {type(item).__name__}.")
    return items
