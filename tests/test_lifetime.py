"""Nothing is left behind by a problem, and nothing is needed that an installation may lack."""

import os
import re
import shutil
from pathlib import Path

import pytest
from launch import ROOT, run_python


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="It reads Linux's memory use.")
def test_dropped_problems_leak_nothing(tmp_path):
    output = run_python(ROOT / "tests/churn.py", tmp_path / "log.txt", ranks=2)
    early, late = ([*map(int, line.split())] for line in re.findall("Held: (.*)", output))
    assert early[0] > 5 and late[:3] == early[:3]
    assert abs(late[3] - early[3]) < 10
    assert late[-1] - early[-1] < 15e6


def test_four_ranks_start_with_empty_caches_and_an_unwritable_package(tmp_path):
    package = tmp_path / "site/dolfinx_contact_mg"
    shutil.copytree(ROOT / package.name, package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        (folder / "__pycache__").touch()  # Unlike permissions, this stops root too.
    search = os.pathsep.join(filter(None, [str(package.parent), os.environ.get("PYTHONPATH")]))
    environment = {"PYTHONPATH": search, "XDG_CACHE_HOME": str(tmp_path / "cache")}
    script = ROOT / "demos/hertz.py"
    output = run_python(script, "--refinements", 3, ranks=4, cwd=tmp_path, environment=environment)
    assert "Converged in" in output
    assert any((tmp_path / "cache").rglob("*.nbi"))
