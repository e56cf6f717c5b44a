"""Running Python programs, in this process or in others."""

import contextlib
import io
import os
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ENVIRONMENT = {
    "PYTEST_ADDOPTS": "",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "BLIS_NUM_THREADS": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}

# The quick suite runs a program in the test's own process, which spares the start of Python.
RANKS = [1, pytest.param(2, marks=[pytest.mark.mpiexec, pytest.mark.slow])]


def run_script(script, *arguments, ranks, cwd, succeeds=True):
    """Return what a script prints. On one rank it runs in this process."""
    if ranks > 1:
        return run_python(script, *arguments, ranks=ranks, cwd=cwd, succeeds=succeeds)
    output, status = io.StringIO(), None
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(output):
        patch.chdir(cwd)
        patch.setattr(sys, "path", [str(script.parent), *sys.path])
        patch.setattr(sys, "argv", [str(script), *map(str, arguments)])
        try:
            runpy.run_path(str(script), run_name="__main__")
        except SystemExit as stop:
            status = stop.code
            print(status)
    assert (not status) == succeeds, output.getvalue()
    return output.getvalue()


def run_python(*arguments, ranks=1, cwd=ROOT, timeout=900, environment=None, succeeds=True):
    """Return what the program prints."""
    command = [sys.executable, *map(str, arguments)]
    # The environment need not be active, though it has mpiexec and may have the compiler.
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    if ranks > 1:
        command = [shutil.which("mpiexec", path=search), "-n", str(ranks), *command]
    # With more ranks than cores, a waiting rank of MPICH must give up its core.
    crowded = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": str(int(ranks > os.cpu_count()))}
    with subprocess.Popen(
        command,
        cwd=cwd,
        env=crowded | os.environ | ENVIRONMENT | {"PATH": search} | (environment or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            output = process.communicate(timeout=timeout)[0]
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGTERM)
            raise AssertionError(f"No end after {timeout} s:\n{process.communicate()[0]}") from None
    assert (process.returncode == 0) == succeeds, output
    return output
