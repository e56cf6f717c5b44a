"""Running Python in other processes."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
ENVIRONMENT = {
    "PYTEST_ADDOPTS": "",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def run_python(*arguments, ranks=1, cwd=ROOT, timeout=900, environment=None, succeeds=True):
    """Return what the program prints."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command = [shutil.which("mpiexec", path=search), "-n", str(ranks), *command]
    # With more ranks than cores, a waiting rank of MPICH must give up its core.
    crowded = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": str(int(ranks > os.cpu_count()))}
    with subprocess.Popen(
        command,
        cwd=cwd,
        env=os.environ | ENVIRONMENT | crowded | (environment or {}),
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
