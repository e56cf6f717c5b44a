"""Timing and printing."""

import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

COMM = MPI.COMM_WORLD


def timed(task):
    """Return the seconds that `task` takes on the slowest rank, and its result."""
    gc.collect()
    COMM.barrier()
    start = perf_counter()
    result = task()
    return COMM.allreduce(perf_counter() - start, MPI.MAX), result


def fastest(tasks, repeats=5):
    """Run a dict of tasks in turn, so that all meet the same noise. Keep each one's best run."""
    best = {}
    for _ in range(repeats):
        for name, task in tasks.items():
            seconds, result = timed(task)
            if name not in best or seconds < best[name][0]:
                best[name] = seconds, result
    return best


def time_within(task, *methods):
    """Return the seconds of `task`, and of its calls of some methods, each an (object, name)."""
    seconds = []
    for owner, name in methods:
        method = getattr(owner, name)

        def measured(*arguments, method=method, **keywords):
            time, result = timed(lambda: method(*arguments, **keywords))
            seconds.append(time)
            return result

        setattr(owner, name, measured)
    return timed(task)[0], sum(seconds)


def table(title, heading, rows):
    """Print a table in Markdown."""
    text = [
        [f"{v:.3g}" if isinstance(v, float) else str(v) for v in row] for row in [heading, *rows]
    ]
    widths = [max(map(len, column)) for column in zip(*text, strict=True)]
    text.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in text]
    print(f"\n{title}\n", *lines, sep="\n", flush=True)


def run_python(*arguments, ranks=1, environment=None):
    """Return what Python prints in new processes, with one thread each."""
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = [shutil.which("mpiexec", path=search), "-n", str(ranks)] if ranks > 1 else []
    settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if ranks > os.cpu_count():
        settings["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    return subprocess.check_output(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=Path(__file__).parent,
        env=os.environ | settings | (environment or {}),
        text=True,
        timeout=3600,
    )
