"""Sphinx's settings. The gallery is written from the demos and the pictures that they made."""

import ast
from pathlib import Path

project = "dolfinx_contact_mg"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "_results"]
html_theme, html_title, html_show_copyright = "furo", project, False
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": "BaseException"}
default_role = "code"

DOCS = Path(__file__).parent


def entry(script):
    summary, _, rest = ast.get_docstring(ast.parse(script.read_text())).partition("\n\n")
    pictures = sorted((DOCS / "_results" / script.stem).glob("*.png"))
    return [
        f"## {script.stem}",
        summary,
        rest,
        *(f"![The result of {script.name}]({path.relative_to(DOCS)})" for path in pictures),
        f"{{download}}`demos/{script.name} <../demos/{script.name}>`",
    ]


def add_demos(app, name, source):
    if name == "gallery":
        scripts = sorted((DOCS.parent / "demos").glob("[a-z]*.py"))
        source[0] = "\n\n".join([source[0], *(part for s in scripts for part in entry(s))])


def setup(app):
    app.connect("source-read", add_demos)
    app.connect("env-get-outdated", lambda *_: ["gallery"])
