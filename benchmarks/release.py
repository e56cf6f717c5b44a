"""This checkout beside the first release, which git takes from the history."""

import json
import subprocess
import tempfile
from functools import partial
from pathlib import Path

from measure import fastest, run_python, table

RELEASE, ROOT = "f35c0d3", Path(__file__).parents[1]


def first_demo(root):
    with tempfile.TemporaryDirectory() as empty:
        caches = {"NUMBA_CACHE_DIR": empty, "XDG_CACHE_HOME": empty, "PYTHONPATH": str(root)}
        run_python(root / "demos" / "hertz.py", "--output", empty, environment=caches)


def whole_run(root, *arguments):
    printed = run_python("whole_run.py", *arguments, environment={"PYTHONPATH": str(root)})
    return json.loads(printed)[0]


def release(_):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        roots, rows = (ROOT, Path(folder)), []
        for name, sizes in {"2D": (6, 8, 8), "3D": (3, 5, 5, 5)}.items():
            runs = [[whole_run(root, *sizes) for root in roots] for _ in range(4)]
            rows.append([f"Coarse mesh to pressure, {name}", *map(min, zip(*runs, strict=True))])
        demos = fastest({root: partial(first_demo, root) for root in roots}, 2)
        rows.append(["First demo, empty caches", *(demos[root][0] for root in roots)])
    heading = ["", "Now, s", "Release, s", "Ratio"]
    table("Beside the first release", heading, [[*row, row[1] / row[2]] for row in rows])
