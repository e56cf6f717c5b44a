"""How `make` chooses and makes its environment, with stand-ins for the installers."""

import re
import shutil
import subprocess

import pytest
from launch import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="It needs make.")
PROGRAMS = ["bash", "cat", "cksum", "cp", "dirname", "ls", "make", "mkdir", "rm", "sed", "touch"]
PYTHON = """
echo "python $* with $MARK" >> log
if [ "$2" = venv ]; then mkdir -p "$3/bin"; touch "$3/pyvenv.cfg"; cp "$0" "$3/bin/python"; fi
"""
CONDA = """
echo "conda $*" >> log
mkdir -p "$5/bin" "$5/conda-meta" "$5/etc/conda/activate.d"
cp tools/python3 "$5/bin/python"
echo "export MARK=variables" > "$5/etc/conda/activate.d/compiler.sh"
[ ! -e broken ]
"""


class Clone:
    def __init__(self, path):
        self.path, self.tools = path, path / "tools"
        shutil.copytree(ROOT / ".ci", path / ".ci")
        for name in ("Makefile", "environment.yml", "pyproject.toml", "constraints.txt"):
            shutil.copy(ROOT / name, path)
        self.tools.mkdir()
        for name in PROGRAMS:
            (self.tools / name).symlink_to(shutil.which(name))
        self.add("python3", PYTHON)

    def add(self, name, script=CONDA):
        (self.tools / name).write_text("#!/bin/sh" + script)
        (self.tools / name).chmod(0o755)

    def make(self, *arguments, succeeds=True):
        """Return what `make demo` prints, and then the calls of the stand-ins."""
        (self.path / "log").write_text("")
        options = {"cwd": self.path, "env": {"PATH": str(self.tools)}, "capture_output": True}
        done = subprocess.run(["make", "demo", *arguments], text=True, **options)
        assert (done.returncode == 0) == succeeds, done.stderr
        return done.stdout + done.stderr + (self.path / "log").read_text()


@pytest.fixture
def clone(tmp_path):
    (tmp_path / "a clone").mkdir()
    return Clone(tmp_path / "a clone")


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_conda_forge_is_preferred_and_installed_once(tool, clone):
    clone.add(tool)
    output = clone.make()
    assert "Using conda-forge's" in output and "demos/hertz.py with variables" in output
    assert re.search(r"create .* --override-channels -c conda-forge .*fenics-dolfinx=0", output)
    assert "install" not in clone.make()
    with (clone.path / "environment.yml").open("a") as file:
        file.write("  - new  # A comment.\n")
    assert re.search(r"conda install .* new\n", clone.make())


def test_the_pip_build_is_the_fallback_and_stays_until_the_other_is_asked_for(clone):
    assert re.search(r"Using the community's pip build.*standalone", clone.make(), re.DOTALL)
    assert "Found no micromamba" in clone.make("DOLFINX=conda", succeeds=False)
    clone.add("conda")
    assert "conda create" in clone.make("DOLFINX=conda", "VENV=other")
    assert "pip build" in (output := clone.make()) and "install" not in output
    assert "conda create" in clone.make("DOLFINX=conda")
    assert not (clone.path / ".venv/pyvenv.cfg").exists()


def test_a_half_made_environment_is_made_again(clone):
    clone.add("conda")
    (clone.path / "broken").touch()
    clone.make(succeeds=False)
    (clone.path / "broken").unlink()
    assert "conda create" in clone.make()


def test_a_folder_of_the_users_is_left_alone(clone):
    (clone.path / "mine").mkdir()
    (clone.path / "mine/notes").touch()
    assert "did not put there" in clone.make("VENV=mine", succeeds=False)
    assert (clone.path / "mine/notes").exists()


@pytest.mark.parametrize("tool", ["ruff", "mypy"])
def test_every_build_pins_the_same_linter(tool):
    names = "environment.yml", "pyproject.toml", "constraints.txt"
    pins = [re.findall(rf"{tool}==?(\d+\.\d+\.\d+)", (ROOT / name).read_text()) for name in names]
    assert pins[0] and pins[0] == pins[1] == pins[2]
