"""Imports run down the layers, never up."""

import ast
from importlib.util import resolve_name

from launch import ROOT

PACKAGE = "dolfinx_contact_mg"
LAYERS = ["problems", "files", "forms", "constraints", "cut", "hierarchy", "spaces"]
LAYERS += ["multigrid", "algebra", "kernels"]
HOSTS = {"dolfinx", "ufl", "basix"}
FORBIDDEN = {
    "forms": {"dolfinx", "petsc4py", "mpi4py"},
    "multigrid": HOSTS,
    "algebra": HOSTS,
    "kernels": HOSTS | {"petsc4py", "mpi4py"},
}


def imports(path):
    package = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def test_imports_run_down_the_layers():
    folders = {path.parent.name for path in (ROOT / PACKAGE).glob("*/__init__.py")}
    assert folders == set(LAYERS)
    for depth, layer in enumerate(LAYERS):
        for path in (ROOT / PACKAGE / layer).rglob("*.py"):
            used = {name[1] for name in imports(path) if name[0] == PACKAGE}
            assert used <= set(LAYERS[depth:]), path


def test_the_lower_layers_keep_clear_of_their_hosts():
    for folder, libraries in FORBIDDEN.items():
        for path in (ROOT / PACKAGE / folder).rglob("*.py"):
            assert not libraries & {name[0] for name in imports(path)}, path
