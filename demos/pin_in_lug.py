"""A hollow steel pin bears on an aluminium lug, with friction. Each comes from a mesh file."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinements", type=int, default=1, help="of the meshes")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm = parser.parse_args(), MPI.COMM_WORLD
radius, clearance, load = 10.0, 0.02, 20e3  # In mm and N.


def write_tube(path, inner, outer, length, around, square):
    """Write an Abaqus file of a tube. Its outside is round or `square`."""
    layers, step = 3 * 2**args.refinements, 2 * np.pi / (around * 2**args.refinements)
    points = 1j * (layers + 1)
    s, angle, z = np.mgrid[0:1:points, 0 : 2 * np.pi : step, 0:length:points]
    r = inner + s * (outer / np.maximum(abs(np.cos(angle)), abs(np.sin(angle))) ** square - inner)
    ids = np.arange(s.size).reshape(s.shape) + 1
    turned = np.roll(ids, -1, axis=1)
    face = [ids[:-1], ids[1:], turned[1:], turned[:-1]]
    cells = np.column_stack([f[..., k : k + layers].ravel() for k in (0, 1) for f in face])
    x = np.column_stack([part.ravel() for part in (ids, r * np.cos(angle), r * np.sin(angle), z)])
    with path.open("w") as file:
        np.savetxt(file, x, "%d, %.12g, %.12g, %.12g", header="*NODE", comments="")
        cells = np.column_stack([np.arange(len(cells)) + 1, cells])
        np.savetxt(file, cells, "%d", ", ", header="*ELEMENT, TYPE=C3D8", comments="")
        for name, nodes in (("inside", ids[0]), ("outside", ids[-1])):
            np.savetxt(file, nodes, "%d", ", ", header=f"*NSET, NSET={name}", comments="")


files = [args.output / "pin.inp", args.output / "lug.inp"]
if comm.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)
    write_tube(files[0], 5.0, radius, 8.0, 40, square=False)
    write_tube(files[1], radius, 20.0, 8.0, 32, square=True)
comm.barrier()
# The meshes are polygons, so the true gap is given. Halving their cells would keep their corners.
bearing = cmg.Contact("pin.outside", against="lug.inside", gap=clearance, friction=0.1)
body = cmg.ElasticBody(
    cmg.read_mesh(files),
    cmg.Material.from_young(E={"pin": 210e3, "lug": 70e3}, nu=0.3),
    displacements=[("ymax", (0, 0, 0)), ("zmin", (None, None, 0))],
    tractions=[("pin.inside", (0, -load / (2 * np.pi * 5.0 * 8.0), 0))],
    contacts=[bearing],
)
problem = cmg.PrimalProblem(body)
problem.solve()
problem.write(args.output / "pin_in_lug.xdmf")
problem.plot(args.output / "pin_in_lug.png")
reaction = problem.reaction("ymax")
if comm.rank == 0:
    print(problem.report)
    print(f"Reaction over load: {reaction[1] / load:.4f}")
