"""Both plug-ins in plain petsc4py: a membrane over a ball, as in PETSc's SNES tutorial ex9."""

import argparse
from itertools import pairwise
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from matplotlib.figure import Figure

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinements", type=int, default=5, help="of the 8 x 8 grid")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args = parser.parse_args()

grids = [PETSc.DMDA().create((9, 9), stencil_type="star", stencil_width=1)]
for _ in range(args.refinements):
    grids.append(grids[-1].refine())
prolongations = [coarse.createInterpolation(fine)[0] for coarse, fine in pairwise(grids)]
grid = grids[-1]
grid.setUniformCoordinates(-2, 2, -2, 2)
x, y = grid.getCoordinates().array_r.reshape(-1, 2).T
r, edge = np.hypot(x, y), np.maximum(abs(x), abs(y)) > 1.99999
ball = np.where(r < 0.9, np.sqrt(abs(1 - r**2)), (1 - 0.9 * r) / 0.19**0.5)
exact = np.where(r < 0.697965148223374, ball, 0.471519893402 - 0.680259411892 * np.log(r + 1e-99))

A, lower, upper = grid.createMatrix(), grid.createGlobalVec(), grid.createGlobalVec()
starts, columns, _ = A.getValuesCSR()
rows = A.getOwnershipRange()[0] + np.repeat(np.arange(len(r)), np.diff(starts))
A.setValuesCSR(starts, columns, np.where(rows == columns, 4.0, -1.0))
A.assemble()
# Equal bounds prescribe the boundary values.
lower.array[:], upper.array[:] = np.where(edge, exact, ball), np.where(edge, exact, PETSc.INFINITY)


def solve(name, snes):
    snes.setOptionsPrefix(f"{name}_")
    snes.setFunction(lambda _, u, gradient: A.mult(u, gradient), lower.duplicate())
    snes.setJacobian(lambda *_: None, A)
    snes.setVariableBounds(lower, upper)
    snes.setTolerances(max_it=200)
    snes.setFromOptions()
    snes.solve(None, u := grid.createGlobalVec())
    error = MPI.COMM_WORLD.allreduce(np.abs(u.array_r - exact).max(), MPI.MAX)
    PETSc.Sys.Print(f"Error of {name}: {error:.2e}, {snes.getIterationNumber()} iterations")
    return u.array_r


u = solve("multigrid", PETSc.SNES().createPython(cmg.MonotoneMultigrid(prolongations)))
newton = PETSc.SNES().create()
newton.setType("vinewtonrsls")
newton.getKSP().setType("cg")
newton.getKSP().getPC().setType("python")
newton.getKSP().getPC().setPythonContext(cmg.TruncatedMultigridPC(prolongations, snes=newton))
solve("newton", newton)

parts = MPI.COMM_WORLD.gather(np.array([x, u, ball])[:, abs(y) < 1e-9])
if parts:
    x, u, ball = (both := np.hstack(parts))[:, np.argsort(both[0])]
    axes = Figure(figsize=(7, 3), layout="constrained").subplots()
    axes.fill_between(x, ball, -0.1, color="0.8", label="Obstacle")
    axes.plot(x, u, label="Membrane")
    axes.set(aspect=1, ylim=(-0.1, 1.1), xlabel="x")
    axes.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(args.output / "petsc_plugins.png", dpi=90)
