"""Refusing work that would not fit, before anything is allocated."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from .parallel import Comm, largest


def available_bytes() -> float:
    """Free memory on this node, within the control group's limit if there is one."""
    available = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError, ValueError):
        available = 1024.0 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    with suppress(OSError, ValueError):
        available = min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return available


def share_of_memory(comm: Comm, size: float) -> float:
    """The largest fraction of a node's free memory that these bytes from each rank would take."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = node.allreduce(float(size))
    node.Free()
    return largest(comm, needed / available_bytes())


def require_memory(comm: Comm, size: float, purpose: str, remedy: str) -> None:
    share = share_of_memory(comm, size)
    if share > 1:
        raise MemoryError(
            f"{purpose} would need about {largest(comm, size) / 1e9:.3g} GB on a rank, "
            f"{share:.3g} times what is free. {remedy}"
        )
