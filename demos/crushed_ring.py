"""A rubber ring is squeezed by a third between two plates (code_aster's SSNP501). Units: cm, N."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=24, help="along the quarter of the ring")
parser.add_argument("--friction", type=float, default=0.0, help="of the plates")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm = parser.parse_args(), MPI.COMM_WORLD
inner, outer, thickness = 4.15, 6.35, 0.1
published = {0.55625: 8.008, 1.1125: 16.017, 1.66875: 24.025, 2.225: 32.033}

# A thin slice with one free face is in plane stress.
cells = (args.cells // 6, args.cells, 1)
quarter = mesh.create_unit_cube(comm, *cells, mesh.CellType.hexahedron)
quarter = fem.interpolate_geometry(quarter, fem.coordinate_element(mesh.CellType.hexahedron, 2))
s, t, z = quarter.geometry.x.T.copy()
r, angle = inner + (outer - inner) * s, np.pi / 2 * t
quarter.geometry.x[:] = np.column_stack([r * np.cos(angle), r * np.sin(angle), thickness * z])
plate = cmg.Plane((0, outer, 0), (0, -1, 0))
rim = cmg.Contact(
    lambda x: np.hypot(x[0], x[1]) > outer - 1e-6, obstacle=plate, friction=args.friction
)
planes = [("xmin", (0, None, None)), ("ymin", (None, 0, None)), ("zmin", (None, None, 0))]
body = cmg.ElasticBody(
    quarter, cmg.Material.from_young(407.0, 0.48), displacements=planes, contacts=[rim]
)
problem, errors = cmg.HyperelasticProblem(body, degree=2), []
for travel, reference in published.items():
    plate.point[1] = outer - travel
    problem.solve()
    problem.advance()
    problem.write(args.output / "crushed_ring.xdmf", t=travel)
    force = -problem.force[1] / thickness
    errors.append(abs(force / reference - 1))
    if comm.rank == 0:
        print(f"Travel {travel:.3f}: force {force:.2f}, published {reference:.2f}")
problem.plot(args.output / "crushed_ring.png")
if comm.rank == 0:
    print(f"Largest difference: {100 * max(errors):.1f} %")
