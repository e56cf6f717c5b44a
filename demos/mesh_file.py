"""Press a rigid plane into a part from your .msh, .xdmf or .inp file, and write the results.

A boundary is a group's name or number, or a plane side: xmin, xmax, ymin, ymax, zmin, zmax.
Without a file, a 3D arch is made.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path, nargs="?", help="a .msh, .xdmf or .inp file")
parser.add_argument("--contact", nargs="+", default=["ymax"], help="boundaries that may touch")
parser.add_argument("--fixed", nargs="+", default=["ymin"], help="clamped boundaries")
parser.add_argument("--young", type=float, default=210e3, help="Young's modulus")
parser.add_argument("--poisson", type=float, default=0.3, help="Poisson's ratio")
parser.add_argument("--refinements", type=int, default=0, help="how often to halve the cells")
parser.add_argument("--direction", type=float, nargs="+", help="of travel; default: mean normal")
parser.add_argument("--depth", type=float, help="travel after touching; default: size / 1000")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm = parser.parse_args(), MPI.COMM_WORLD
touched, fixed = ([int(n) if n.isdecimal() else n for n in ns] for ns in (args.contact, args.fixed))

if args.file is None:
    arch = mesh.create_box(comm, [(-1, 10, 0), (1, 15, 4)], (40, 5, 4), mesh.CellType.hexahedron)
    s, radius, _ = arch.geometry.x.T
    angle = np.pi / 2 * np.sinh(4 * s) / np.sinh(4)  # The cells are finer at the crown.
    arch.geometry.x[:, :2] = np.column_stack([radius * np.sin(angle), radius * np.cos(angle)])
    args.file, touched = args.output / "arch.xdmf", [lambda x: np.hypot(x[0], x[1]) > 14.999]
    args.output.mkdir(parents=True, exist_ok=True)
    with io.XDMFFile(comm, args.file, "w") as file:
        file.write_mesh(arch)

try:
    part = cmg.read_mesh(args.file, refinements=args.refinements)
    domain, dim, facets = part.mesh, part.mesh.topology.dim, part.facets(*touched)
    ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, dim - 1, facets, 1))(1)
    forms = fem.form([1 * ds, *(-n * ds for n in ufl.FacetNormal(domain))])
    area, *inward = (comm.allreduce(fem.assemble_scalar(form)) for form in forms)
    direction = np.array(args.direction or inward)
    if len(direction) != dim or np.linalg.norm(direction) <= (0 if args.direction else 1e-9 * area):
        raise ValueError(f"Give --direction, with {dim} components that are not all zero.")
    direction /= np.linalg.norm(direction)
    x = domain.geometry.x[mesh.entities_to_geometry(domain, dim - 1, facets).ravel(), :dim]
    first = comm.allreduce((x @ direction).min(initial=np.inf), MPI.MIN)
    size = np.ptp(np.concatenate(comm.allgather(part.meshes[0].geometry.x)), axis=0).max()
    depth = 1e-3 * size if args.depth is None else args.depth
    body = cmg.ElasticBody(
        part,
        cmg.Material.from_young(args.young, args.poisson),
        displacements=[(part.facets(*fixed), np.zeros(dim))],
        contacts=[cmg.Contact(facets, obstacle=cmg.Plane((first + depth) * direction, direction))],
    )
    problem = cmg.PrimalProblem(body)
    u = problem.solve()
except (ValueError, OSError, cmg.ConvergenceError) as error:
    sys.exit(f"Error: {error}" if comm.rank == 0 else 1)

problem.write(args.output / f"{args.file.stem}.bp")
problem.plot(args.output / f"{args.file.stem}.png")
if comm.rank == 0:
    print(f"Dofs: {dim * u.function_space.dofmap.index_map.size_global}\n{problem.report}")
    print(f"Force: {problem.force @ direction:.6g}")
