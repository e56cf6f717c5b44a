"""A rubber ring is squeezed by a third between two plates (code_aster's SSNP501). Units: cm, N."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=40, help="along the quarter of the ring")
parser.add_argument("--friction", type=float, default=0.0, help="of the plates")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm = parser.parse_args(), MPI.COMM_WORLD
inner, outer = 4.15, 6.35
# The case is published as plane stress, but its forces are those of plane strain.
published = {0.55625: 8.008, 1.1125: 16.017, 1.66875: 24.025, 2.225: 32.033}

cell = mesh.CellType.quadrilateral
quarter = mesh.create_unit_square(comm, args.cells // 5, args.cells, cell)
quarter = fem.interpolate_geometry(quarter, fem.coordinate_element(cell, 2))
r, angle = (quarter.geometry.x[:, :2] * [outer - inner, np.pi / 2] + [inner, 0]).T
quarter.geometry.x[:, :2] = np.column_stack([r * np.cos(angle), r * np.sin(angle)])
plate = cmg.Plane((0, outer), (0, -1))
rim = cmg.Contact(
    lambda x: np.hypot(x[0], x[1]) > outer - 1e-6, obstacle=plate, friction=args.friction
)
body = cmg.ElasticBody(
    quarter,
    cmg.Material.from_young(407.0, 0.48),
    displacements=[("xmin", (0, None)), ("ymin", (None, 0))],
    contacts=[rim],
)
problem, errors = cmg.HyperelasticProblem(body, degree=2), []
for travel, reference in published.items():
    plate.point[1] = outer - travel
    problem.solve()
    problem.advance()
    problem.write(args.output / "crushed_ring.xdmf", t=travel)
    force = -problem.force[1]
    errors.append(abs(force / reference - 1))
    if comm.rank == 0:
        print(f"Travel {travel:.3f}: force {force:.2f}, published {reference:.2f}")
problem.plot(args.output / "crushed_ring.png")
if comm.rank == 0:
    print(f"Largest difference: {100 * max(errors):.1f} %")
