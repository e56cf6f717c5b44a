"""CalculiX on the sheared block, whose obstacle is a held layer of cells."""

import re
import subprocess
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

STEP = """*STEP
*STATIC
1., 1.
*BOUNDARY
TOP, 1, 1, 0.002
TOP, 2, {dim}, 0.
TOP, {dim}, {dim}, -0.01
*NODE PRINT, NSET=TOP, TOTALS=ONLY
RF
*END STEP
"""


def lattice(counts, first):
    """Return the points of a unit box, and its cells, with the nodes numbered from `first`."""
    dim = len(counts)
    x = np.stack(np.meshgrid(*(np.linspace(0, 1, n + 1) for n in counts), indexing="ij"), axis=-1)
    numbers = first + np.arange(x.size // dim).reshape(x.shape[:-1])
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = square if dim == 2 else [(*corner, z) for z in (0, 1) for corner in square]
    cells = [numbers[tuple(map(slice, at, np.add(at, counts)))].ravel() for at in corners]
    return x.reshape(-1, dim), np.column_stack(cells)


def deck(dim, cells, friction):
    x, block = lattice([cells] * dim, 1)
    y, layer = lattice([cells] * (dim - 1) + [1], 1 + len(x))
    y[:, -1] = (y[:, -1] - 1) / cells - ((y[:, :-1] - 0.5) ** 2).sum(axis=1) / 4
    kind, (under, over) = ("CPE4", ("S1", "S3")) if dim == 2 else ("C3D8", ("S1", "S2"))
    points, elements = np.vstack([x, y]), np.vstack([block, layer])
    lines = ["*NODE"]
    lines += [f"{k + 1}, " + ", ".join(f"{v:.12g}" for v in row) for k, row in enumerate(points)]
    lines += [f"*ELEMENT, TYPE={kind}, ELSET=ALL"]
    lines += [f"{k + 1}, " + ", ".join(map(str, row)) for k, row in enumerate(elements)]
    lines += ["*NSET, NSET=TOP", *map(str, 1 + np.flatnonzero(x[:, -1] == 1))]
    lines += ["*NSET, NSET=HELD, GENERATE", f"{len(x) + 1}, {len(points)}"]
    lines += ["*SURFACE, NAME=BOTTOM", *(f"{k + 1}, {under}" for k in range(0, len(block), cells))]
    lines += ["*SURFACE, NAME=FLOOR"]
    lines += [f"{k + 1}, {over}" for k in range(len(block), len(elements))]
    lines += ["*MATERIAL, NAME=M", "*ELASTIC", "2.6, 0.3", "*SOLID SECTION, ELSET=ALL, MATERIAL=M"]
    lines += ["*SURFACE INTERACTION, NAME=I", "*SURFACE BEHAVIOR, PRESSURE-OVERCLOSURE=LINEAR"]
    lines += ["1000.", *(["*FRICTION", f"{friction}, 100."] if friction else [])]
    lines += ["*CONTACT PAIR, INTERACTION=I, TYPE=SURFACE TO SURFACE", "BOTTOM, FLOOR"]
    return "\n".join([*lines, "*BOUNDARY", f"HELD, 1, {dim}", STEP.format(dim=dim)])


def solve(dim, cells, friction, patience):
    """Return the seconds and the force, or None if it takes more seconds than `patience`."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "block.inp").write_text(deck(dim, cells, friction))
        start = perf_counter()
        try:
            subprocess.run(
                ["ccx", "block"], cwd=folder, capture_output=True, check=True, timeout=patience
            )
        except subprocess.TimeoutExpired:
            return None
        seconds, text = perf_counter() - start, (Path(folder) / "block.dat").read_text()
    return seconds, abs(float(re.findall(r"\S+E[-+]\d+", text)[-3:][dim - 1]))
