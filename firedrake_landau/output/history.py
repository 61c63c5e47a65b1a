"""The record of a run."""

import csv
import io
from array import array
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from ..support import Array
from ..support.parallel import Comm, failing_together
from .callbacks import FilePath
from .plotting import plot_history

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class History(Mapping[str, Array]):
    """The record of a run: one row for the start and one for each step, the same on every rank.

    The columns are NumPy arrays, as attributes or by name.

    Attributes
    ----------
    time, dt, mass, minimum, maximum, free_energy, dissipation
        The columns of every run. A mixture also has ``mass_0``, ``mass_1`` and so on.
    outflow_ID
        A column for each open boundary. A mixture also has ``outflow_ID_0`` and so on.
    reason
        Why the run ended: "time", "steady", "collapse" or "condition".
    steps, solves, rejected
        The numbers of accepted steps, of solves and of rejected steps.

    Examples
    --------
    >>> history = stepper.run(1.0)
    >>> history.free_energy[-1] <= history.free_energy[0]
    True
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

    def __getstate__(self) -> dict[str, object]:
        """Only MPI's own communicators can be pickled. A copy with another belongs to the process that loads it."""
        return self.__dict__ | {"comm": self.comm if self.comm is MPI.COMM_WORLD else MPI.COMM_SELF}

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    @property
    def steps(self) -> int:
        return len(self._columns["time"]) - 1

    def to_csv(self, path: FilePath) -> None:
        """Write a column for each name, with every digit. Every rank must call it."""
        with failing_together(self.comm):
            if self.comm.rank == 0:
                table = np.column_stack(list(self.values()))
                csv.writer(line := io.StringIO(), lineterminator="").writerow(self)  # Names may need quotes.
                header = line.getvalue()
                np.savetxt(path, table, fmt="%.17g", delimiter=",", header=header, comments="", encoding="utf-8")

    def plot(self, path: FilePath | None = None) -> "Figure | None":
        """Draw the free energy, dissipation, mass and extremes. Rank 0 gets the figure."""
        return plot_history(self, self.comm, path)
