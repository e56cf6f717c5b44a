"""The sheared block from mesh to force, beside GetFEM and CalculiX."""

import json
import resource
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

from measure import run_python, table, timed

import calculix_block
import numpy as np
from friction import sheared
from hard_models import block

SYSTEM_PYTHON = "/usr/bin/python3"
# The dimension, the coarse mesh's cells a side, and the refinements.
SIZES = [(2, 8, 3), (2, 8, 5), (3, 3, 2), (3, 3, 3)]
# CalculiX is stopped at this many times GetFEM's time: only the faster peer matters.
PATIENCE = 1.5


def ours(dim, cells, refinements, friction):
    cell = "quadrilateral" if dim == 2 else "hexahedron"
    problem = sheared(block(cell, [cells] * dim, refinements, 1.0), friction)
    problem.solve()
    return problem.force[-1]


def getfem(*arguments):
    script = Path(__file__).with_name("getfem_block.py")
    output = subprocess.check_output([SYSTEM_PYTHON, script, *map(str, arguments)], timeout=3600)
    return json.loads(output.splitlines()[-1])


def programs(_):
    found = subprocess.run([SYSTEM_PYTHON, "-c", "import getfem"], capture_output=True)
    if found.returncode or not shutil.which("ccx"):
        print("\nThis section needs its peers: apt install python3-getfem calculix-ccx")
        return
    rows = []
    for dim, coarse, refinements in SIZES:
        for friction in (0.0, 0.3):
            cells = coarse * 2**refinements
            seconds, force, memory = json.loads(
                run_python(__file__, dim, coarse, refinements, friction)
            )
            peer = getfem(dim, cells, friction)
            np.testing.assert_allclose(force, peer["force"], rtol=1e-5)
            other = calculix_block.solve(dim, cells, friction, PATIENCE * peer["seconds"])
            if other:  # It has a penalty, and measures the gap along the normal.
                np.testing.assert_allclose(force, other[1], rtol=0.08)
            fastest = min(peer["seconds"], other[0] if other else np.inf)
            times = [seconds, peer["seconds"], other[0] if other else "Slower"]
            ratios = [fastest / seconds, memory / peer["megabytes"]]
            rows.append([f"{dim}D", dim * (cells + 1) ** dim, friction, *times, *ratios])
    heading = ["", "Dofs", "Friction", "Ours, s", "GetFEM, s", "CalculiX, s", "Times as fast"]
    table("From mesh to force", [*heading, "Memory over GetFEM's"], rows)


if __name__ == "__main__":  # A process of its own shows the peak memory.
    *sizes, coefficient = *map(int, sys.argv[1:4]), float(sys.argv[4])
    warnings.simplefilter("ignore")  # The small meshes touch at few nodes.
    ours(*sizes[:2], 1, coefficient)
    result = timed(lambda: ours(*sizes, coefficient))
    print(json.dumps([*result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))
