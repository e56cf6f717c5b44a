"""The marked tests, again under mpiexec."""

import pytest
from launch import ROOT, run_python

FOLDERS = sorted(path.name for path in (ROOT / "tests").glob("[a-z]*") if path.is_dir())
PYTEST = "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m"


@pytest.mark.parametrize("folder", FOLDERS)
def test_on_two_ranks(folder):
    assert run_python(*PYTEST, "parallel", f"tests/{folder}", ranks=2).count(" passed") == 2


def test_on_three_ranks():
    assert run_python(*PYTEST, "three_ranks", ranks=3, timeout=1800).count(" passed") == 3
