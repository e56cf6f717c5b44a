"""Nothing is left behind by a problem, and nothing is needed that an installation may lack."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from launch import ROOT, run_python

pytestmark = pytest.mark.mpiexec


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="It reads Linux's memory use.")
@pytest.mark.parametrize("rounds", [(1, 3), pytest.param((5, 20), marks=pytest.mark.slow)], ids=str)
def test_dropped_problems_leak_nothing(rounds, tmp_path):
    output = run_python(ROOT / "tests/churn.py", tmp_path / "log.txt", *rounds, ranks=2)
    figures = np.array([line.split() for line in re.findall("Held: (.*)", output)], int)
    for kinds, objects, options, handles, memory in figures.reshape(3, 2, 5).transpose(1, 2, 0):
        assert kinds[0] > 5 and kinds[1] == kinds[0] and options[1] == options[0]
        # The problems leave nothing, and the deliberate leak of one of each is seen.
        assert np.diff(objects).tolist() == [0, 1]
        assert handles[0] == handles[1] < handles[2]
        assert memory[1] - memory[0] < 15e6


@pytest.mark.slow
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
