"""The Python in the README and on each page of the manual runs, as one script."""

import re

import pytest
from launch import ROOT, run_python

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.stem
)
def test_code_runs_on_two_ranks(page, tmp_path):
    script = tmp_path / "script.py"
    script.write_text("\n".join([*BLOCK.findall(page.read_text()), "print('The end')"]))
    assert run_python(script, ranks=2, cwd=tmp_path).count("The end") == 2
