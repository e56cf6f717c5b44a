"""CalculiX on the models of `programs.py`. An obstacle is a held layer of cells."""

import re
import subprocess
import tempfile
from pathlib import Path
from time import perf_counter, sleep
from typing import NamedTuple

import numpy as np
from memory import peak_megabytes

# By the nodes of a cell: its type, and the vertices of its faces S1, S2 and so on.
CELLS = {
    4: ("CPE4", [(0, 1), (1, 2), (2, 3), (3, 0)]),
    8: ("C3D8", [(0, 1, 2, 3), (4, 5, 6, 7)]),
    10: ("C3D10", [(0, 1, 2), (0, 1, 3), (1, 2, 3), (0, 2, 3)]),
}
STEP = """*STEP
*STATIC, SOLVER={solver}
1., 1.
*BOUNDARY
TOP, 1, 1, 0.002
TOP, 2, {dim}, 0.
TOP, {dim}, {dim}, -0.01
*NODE PRINT, NSET=TOP, TOTALS=ONLY
RF
*END STEP
"""


class Body(NamedTuple):
    """Points and cells, with masks of the points that are held and of those that may touch."""

    x: np.ndarray
    cells: np.ndarray
    held: np.ndarray
    touching: np.ndarray


def lattice(counts):
    """Return the points of a unit box, and its cells."""
    dim = len(counts)
    x = np.stack(np.meshgrid(*(np.linspace(0, 1, n + 1) for n in counts), indexing="ij"), axis=-1)
    numbers = np.arange(x.size // dim).reshape(x.shape[:-1])
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = square if dim == 2 else [(*corner, z) for z in (0, 1) for corner in square]
    cells = [numbers[tuple(map(slice, at, np.add(at, counts)))].ravel() for at in corners]
    return x.reshape(-1, dim), np.column_stack(cells)


def bodies(name, dim, size):
    """Return the upper body and the lower. `size` is the cells a side, or the part's mesh file."""
    if name == "part":
        import meshio

        source = meshio.read(size, "gmsh")
        x, (y, layer) = source.points, lattice([1, 1, 1])
        skin = np.isclose(np.linalg.norm(x - [0, 0, 1], axis=1), 1) & (x[:, 2] < 0.2)
        upper = Body(x, source.cells_dict["tetra10"], np.isclose(x[:, 2], 1), skin)
        return upper, Body(2 * y - [1, 1, 2], layer, np.ones(8, bool), y[:, 2] == 1)
    x, block = lattice([size] * dim)
    two = name == "two"
    y, cells = lattice([size * 3 // 4] * dim if two else [size] * (dim - 1) + [1])
    lower = Body(y, cells, (y[:, -1] == 0) | (not two), y[:, -1] == 1)
    gaps = ((y[:, :-1] - 0.5) ** 2).sum(axis=1) / 4
    y[:, -1] = y[:, -1] * (1 - gaps) - 1 if two else (y[:, -1] - 1) / size - gaps
    return Body(x, block, x[:, -1] == 1, x[:, -1] == 0), lower


def deck(upper, lower, friction):
    dim, lines, node, cell = upper.x.shape[1], [], 1, 1
    for (x, cells, held, touching), name in ((upper, "TOP"), (lower, "BASE")):
        kind, faces = CELLS[cells.shape[1]]
        lines += ["*NODE"]
        lines += [f"{k}, " + ", ".join(f"{v:.12g}" for v in row) for k, row in enumerate(x, node)]
        lines += [f"*ELEMENT, TYPE={kind}, ELSET=ALL"]
        lines += [f"{k}, " + ", ".join(map(str, row)) for k, row in enumerate(cells + node, cell)]
        lines += [f"*NSET, NSET={name}", *map(str, node + np.flatnonzero(held))]
        lines += [f"*SURFACE, NAME={name}SIDE"]
        sides = np.argwhere(touching[cells[:, faces]].all(axis=2))
        lines += [f"{k + cell}, S{side + 1}" for k, side in sides]
        node, cell = node + len(x), cell + len(cells)
    lines += ["*MATERIAL, NAME=M", "*ELASTIC", "2.6, 0.3", "*SOLID SECTION, ELSET=ALL, MATERIAL=M"]
    lines += ["*SURFACE INTERACTION, NAME=I", "*SURFACE BEHAVIOR, PRESSURE-OVERCLOSURE=LINEAR"]
    lines += ["1000.", *(["*FRICTION", f"{friction}, 100."] if friction else [])]
    lines += ["*CONTACT PAIR, INTERACTION=I, TYPE=SURFACE TO SURFACE", "TOPSIDE, BASESIDE"]
    # In 3D the iterative solver is several times as fast as the direct one.
    step = STEP.format(dim=dim, solver="ITERATIVE CHOLESKY" if dim == 3 else "SPOOLES")
    return "\n".join([*lines, "*BOUNDARY", f"BASE, 1, {dim}", step])


def solve(name, dim, size, friction, patience):
    """Return seconds, force and megabytes, or None if it fails or outlasts `patience` seconds."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "job.inp").write_text(deck(*bodies(name, dim, size), friction))
        start, memory = perf_counter(), 0.0
        with subprocess.Popen(["ccx", "job"], cwd=folder, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None and perf_counter() < start + patience:
                memory = max(memory, peak_megabytes(process.pid))
                sleep(0.01)
            process.kill()
        seconds = perf_counter() - start
        if process.returncode:
            return None
        force = re.findall(r"\S+E[-+]\d+", (Path(folder) / "job.dat").read_text())[-3:][dim - 1]
    return seconds, abs(float(force)), memory
