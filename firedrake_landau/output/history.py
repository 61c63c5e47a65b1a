"""The record of a run."""

import csv
import io
import os
from array import array
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.parallel import Comm, failing_together
from .plotting import plot_history


def _csv_line(names: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(names)
    return line.getvalue()


class History(Mapping[str, Array]):
    """One row for the start and one for each step; the same on every rank.

    The columns are NumPy arrays, as attributes or by name: ``time``, ``dt``, ``mass``, ``minimum``,
    ``maximum``, ``free_energy``, ``dissipation``, and for a mixture ``mass_0``, ``mass_1`` and so on.
    Each open boundary has ``outflow_ID``, and for a mixture also ``outflow_ID_0`` and so on.
    ``reason`` is why the run ended: "time", "steady", "collapse" or "condition".
    """

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self._columns: dict[str, array[float]] = {}
        self.reason = "time"
        self.solves = self.rejected = 0

    def append(self, **row: float) -> None:
        for name, value in row.items():
            self._columns.setdefault(name, array("d")).append(value)

    def __getitem__(self, name: str) -> Array:
        return np.array(self._columns[name])

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_") or name not in self._columns:
            raise AttributeError(f"A History has no column {name!r}.")
        return self[name]

    def __iter__(self) -> Any:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    @property
    def steps(self) -> int:
        return len(self._columns["time"]) - 1

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        with failing_together(self.comm):
            if self.comm.rank == 0:
                table = np.column_stack(list(self.values()))
                header = _csv_line(self)
                np.savetxt(path, table, fmt="%.17g", delimiter=",", header=header, comments="", encoding="utf-8")

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the free energy, dissipation, mass and extremes. Rank 0 gets the figure."""
        return plot_history(self, self.comm, path)
