"""Press a rigid plane into a body from your own .msh or .xdmf file.

A boundary is a facet tag's number or name, or a plane side: xmin, xmax, ymin, ymax, zmin, zmax.
Without a file, a sample is made.
"""

import sys
from pathlib import Path

from _common import (
    COMM,
    draw,
    gather,
    integral,
    largest,
    panels,
    parser_for,
    profile,
    save,
    say,
    write,
)

import numpy as np
import ufl
from dolfinx import io, mesh

import dolfinx_contact_mg as cmg

from _reading import read

parser = parser_for(
    __doc__,
    young=(210e3, "Young's modulus"),
    poisson=(0.3, "Poisson's ratio"),
    refinements=(0, "how often to halve the cells"),
)
parser.add_argument("file", type=Path, nargs="?", help="a .msh or .xdmf file")
parser.add_argument(
    "--contact", nargs="+", default=["ymax"], help="boundaries that the plane may touch"
)
parser.add_argument("--fixed", nargs="+", default=["ymin"], help="clamped boundaries")
parser.add_argument(
    "--direction",
    type=float,
    nargs="+",
    help="of the plane's motion (default: against the mean normal)",
)
parser.add_argument(
    "--depth", type=float, help="travel after the first touch (default: 0.1 %% of the body's size)"
)
args = parser.parse_args()

if args.file is None:
    args.file, sample = args.output / "arch.xdmf", mesh.create_unit_square(COMM, 64, 24)
    angle, radius = np.pi * sample.geometry.x[:, 0], 10 + 5 * sample.geometry.x[:, 1]
    sample.geometry.x[:, 0], sample.geometry.x[:, 1] = (
        radius * np.cos(angle),
        radius * np.sin(angle),
    )
    outside = mesh.locate_entities_boundary(sample, 1, lambda x: np.hypot(x[0], x[1]) > 14.999)
    sample.topology.create_connectivity(1, 2)
    args.output.mkdir(parents=True, exist_ok=True)
    with io.XDMFFile(COMM, args.file, "w") as file:
        file.write_mesh(sample)
        file.write_meshtags(mesh.meshtags(sample, 1, outside, 1), sample.geometry)
    args.contact = ["1"]

try:
    domain, touched, fixed = read(args.file, args.contact, args.fixed)
    dim, both = domain.topology.dim, np.union1d(touched, fixed)
    tags = mesh.meshtags(
        domain, dim - 1, both, np.where(np.isin(both, fixed), 2, 1).astype(np.int32)
    )
    hierarchy = cmg.MeshHierarchy.uniform(domain, args.refinements, facet_tags=tags)
    domain, tags = hierarchy.mesh, hierarchy.facet_tags
    ds, normal = ufl.ds(domain=domain, subdomain_data=tags)(1), ufl.FacetNormal(domain)
    direction = np.array(args.direction or [-integral(normal[k] * ds) for k in range(dim)])
    if len(direction) != dim or np.linalg.norm(direction) <= (
        0 if args.direction else 1e-9 * integral(1 * ds)
    ):
        raise ValueError(f"Give --direction, with {dim} components that are not all zero.")
    direction /= np.linalg.norm(direction)
    x = gather(
        domain.geometry.x[mesh.entities_to_geometry(domain, dim - 1, tags.find(1)).ravel(), :dim]
    )
    size = np.ptp(gather(hierarchy.meshes[0].geometry.x), axis=0).max()
    depth = 1e-3 * size if args.depth is None else args.depth
    plane = cmg.Plane(x[np.argmin(x @ direction)] + depth * direction, direction)
    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material.from_young(args.young, args.poisson),
        displacements=[(tags.find(2), np.zeros(dim))],
        contacts=[cmg.Contact(tags.find(1), obstacle=plane)],
    )
    problem = cmg.PrimalProblem(body)
    u = problem.solve()
except (ValueError, cmg.ConvergenceError) as error:
    sys.exit(f"Error: {error}" if COMM.rank == 0 else 1)

say(f"Dofs: {dim * u.function_space.dofmap.index_map.size_global}\nCycles: {problem.report.cycles}")
say(f"Force: {problem.force @ direction:.6g}\nPeak pressure: {largest(problem.pressure):.6g}")
write(args.output / f"{args.file.stem}.bp", u, problem.pressure)
write(args.output / f"{args.file.stem}_stress.bp", problem.stress, problem.von_mises)
figure, axes = panels(1, 1, (7, 4))
if dim == 2:
    draw(axes, u, problem.von_mises, title="Von Mises stress")
else:
    points, pressure = profile(problem.pressure, lambda x: np.isfinite(x[0]))
    order, across = np.argsort(pressure), np.linalg.svd(direction[None])[2][1:]
    figure.colorbar(axes.scatter(*(across @ points)[:, order], c=pressure[order], s=12))
    axes.set(aspect=1, title="Contact pressure")
save(figure, args.output / f"{args.file.stem}.png")
