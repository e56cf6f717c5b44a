"""How much memory a job may still take."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from ._parallel import total


def memory_per_rank(comm: MPI.Intracomm) -> float:
    """Return the free bytes for each rank, on the machine that has the fewest. Collective."""
    free = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        free = 1024 * float(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    with suppress(OSError, ValueError):  # A container may have less than its machine.
        limit, used = (Path("/sys/fs/cgroup", name) for name in ("memory.max", "memory.stat"))
        free = min(free, float(limit.read_text()) - float(used.read_text().split()[1]))
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    free /= machine.size
    machine.Free()
    return float(total(comm, free, MPI.MIN))
