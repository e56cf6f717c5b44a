"""The tests in the folders, again under mpiexec. `conftest.py` says which."""

import re

import pytest
from launch import ROOT, run_python

pytestmark = pytest.mark.mpiexec
FOLDERS = sorted(path for path in (ROOT / "tests").glob("[a-z]*") if path.is_dir())


@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(ranks, pytestconfig):
    choice = "not mpiexec" if ranks == 2 else "three_ranks"
    arguments = ["-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", choice, *FOLDERS]
    if pytestconfig.getoption("quick"):
        arguments.append("--quick")
    output = run_python(*arguments, ranks=ranks, timeout=2400)
    assert len(re.findall(r"\d passed", output)) == ranks
