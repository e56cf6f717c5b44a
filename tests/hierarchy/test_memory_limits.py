"""A refinement is refused if it exceeds a limit of the process or of its container."""

import resource
from pathlib import Path

import pytest
from cases import COMM, box

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.algebra import _memory

V2, V1 = "sys/fs/cgroup", "sys/fs/cgroup/memory"
# Each leaves 60 MB. The cache of files does not count, since the system gives it back.
GROUPS = {
    "container": {
        "proc/self/cgroup": "0::/",
        f"{V2}/memory.max": "100000000",
        f"{V2}/memory.stat": "anon 30000000\nfile 50000000\nshmem 10000000",
    },
    "batch job": {
        "proc/self/cgroup": "0::/jobs/7/step",
        f"{V2}/jobs/memory.max": "900000000",
        f"{V2}/jobs/7/memory.max": "100000000",
        f"{V2}/jobs/7/memory.stat": "anon 40000000",
        f"{V2}/jobs/7/step/memory.max": "max",
    },
    "container under v1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/docker/1a\n0::/",
        f"{V1}/memory.limit_in_bytes": "100000000",
        f"{V1}/memory.stat": "rss 1\ntotal_cache 50000000\ntotal_rss 40000000",
        f"{V1}/other/memory.limit_in_bytes": "1",
    },
    "no limit": {"proc/self/cgroup": "0::/", "proc/meminfo": "MemAvailable:   58594 kB"},
}


@pytest.mark.parallel
@pytest.mark.parametrize("kind", GROUPS)
def test_the_limit_of_a_control_group(kind, tmp_path, monkeypatch):
    for name, text in GROUPS[kind].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_memory, "_ROOT", tmp_path)
    assert _memory.memory_per_rank(COMM) == pytest.approx(6e7 / COMM.size, rel=1e-4)
    with pytest.raises(ValueError, match="GB are free"):
        cmg.MeshHierarchy.uniform(box()[0], 7)


@pytest.mark.parallel
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="It reads Linux's memory use.")
@pytest.mark.parametrize(("kind", "column"), [(resource.RLIMIT_DATA, 5), (resource.RLIMIT_AS, 0)])
def test_a_ulimit_on_one_rank(kind, column):
    coarse, before = box()[0], resource.getrlimit(kind)
    used = int(Path("/proc/self/statm").read_text().split()[column]) * resource.getpagesize()
    try:
        if COMM.rank == COMM.size - 1:
            resource.setrlimit(kind, (used + 3 * 10**8, before[1]))
        assert _memory.memory_per_rank(COMM) == pytest.approx(3e8, rel=0.1)
        with pytest.raises(ValueError, match="GB are free"):
            cmg.MeshHierarchy.uniform(coarse, 9)
    finally:
        resource.setrlimit(kind, before)
