"""How much memory a job may still take."""

import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from ._parallel import allreduce

_ROOT = Path("/")
# For cgroups v2 and v1: the folder, the file of the limit, and the use that cannot be reclaimed.
_V2 = "sys/fs/cgroup", "memory.max", ("anon", "shmem")
_V1 = "sys/fs/cgroup/memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")


def memory_per_rank(comm: MPI.Intracomm) -> float:
    """Return the free bytes for each rank, on the machine that has the fewest. Collective."""
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    free = _figures(_ROOT / "proc/meminfo").get("MemAvailable", installed)
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    shares = [min([free, *_free_in_cgroups()]) / machine.size, *_free_in_process()]
    machine.Free()
    return max(float(allreduce(comm, min(shares), MPI.MIN)), 0.0)


def _free_in_process() -> Iterator[int]:
    """Yield what `ulimit -v` and `ulimit -d` leave. Each rank has these limits to itself."""
    for kind, use in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - _figures(_ROOT / "proc/self/status").get(use, 0)


def _free_in_cgroups() -> Iterator[int]:
    """Yield what the limits of a container or a batch job leave. An outer group may set one."""
    groups = re.findall(r"^\d+:(.*?):/(.*)", _text(_ROOT / "proc/self/cgroup"), re.MULTILINE)
    for controllers, group in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name, uses = _V1 if controllers else _V2
        for folder in (_ROOT / mount / part for part in (group, *Path(group).parents)):
            if (limit := _text(folder / name).strip()).isdigit():
                figures = _figures(folder / "memory.stat")
                yield int(limit) - sum(figures.get(use, 0) for use in uses)


def _figures(path: Path) -> dict[str, int]:
    """Read the lines of a name and a size, in bytes."""
    lines = re.findall(r"^(\w+):?\s+(\d+)( kB)?$", _text(path), re.MULTILINE)
    return {name: int(size) * (1024 if unit else 1) for name, size, unit in lines}


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="replace")
    return ""
