"""The command line, meshes and pictures that the demos share."""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from matplotlib.figure import Figure

import dolfinx_contact_mg as cmg

COMM = MPI.COMM_WORLD


def parser_for(description, **options):
    """Return a parser with --output, and an option for each (default, help) pair."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--output", type=Path, default=Path("results"), help="folder for the results"
    )
    for name, (default, text) in options.items():
        parser.add_argument(
            f"--{name}", type=type(default), default=default, help=f"{text} (default: {default})"
        )
    return parser


def say(*text):
    if COMM.rank == 0:
        print(*text, flush=True)


def gather(values):
    return np.concatenate(COMM.allgather(values))


def largest(function):
    return COMM.allreduce(function.x.array.max(initial=-np.inf), MPI.MAX)


def integral(form, **keywords):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form, **keywords)))


def simplex_mesh(cells, points):
    cells, points = np.array(cells, np.int64), np.array(points, float)
    dim = points.shape[1]
    element = basix.ufl.element(
        "Lagrange", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,)
    )
    mine = slice(None if COMM.rank == 0 else 0)
    return mesh.create_mesh(COMM, cells[mine], element, points[mine])


def facets(domain, marker):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, marker)


def side(domain, axis, value):
    return facets(domain, lambda x: np.isclose(x[axis], value))


def curved(domain, marker, snap, refinements=0):
    """Return a hierarchy whose facets under `marker` have tag 1, and follow `snap`."""
    tags = mesh.meshtags(domain, domain.topology.dim - 1, facets(domain, marker), 1)
    return cmg.MeshHierarchy.uniform(domain, refinements, facet_tags=tags, snap={1: snap})


def at_corners(domain, value):
    """Return a value at the corners of all cells, as (cell, corner, ...), on all ranks."""
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    corners = basix.geometry(domain.basix_cell())
    return gather(fem.Expression(value, corners, domain.comm).eval(domain, cells))


def draw(axes, u, colour, *, scale=1.0, edges=False, title=""):
    """Draw a deformed 2D body, coloured by a scalar. Collective."""
    domain = u.function_space.mesh
    x, values = at_corners(domain, ufl.SpatialCoordinate(domain) + u), at_corners(domain, colour)
    x += (scale - 1) * at_corners(domain, u)
    corners = np.arange(values.size).reshape(len(values), -1)
    triangles = np.concatenate(
        [corners[:, :3], corners[:, -3:]] if corners.shape[1] > 3 else [corners]
    )
    points = x.reshape(-1, 2).T
    image = axes.tripcolor(
        *points, triangles, values.ravel(), shading="gouraud", vmax=np.quantile(values, 0.995)
    )
    if edges:
        axes.triplot(*points, triangles, color="white", linewidth=0.15)
    axes.set(aspect=1, title=title)
    axes.figure.colorbar(image, shrink=0.7)


def draw_cut(axes, domains, fields, *, displacements=None, title=""):
    """Draw scalar fields on 2D cut domains, each up to its surface. Collective."""
    x, values = [], []
    for k, (domain, field) in enumerate(zip(domains, fields, strict=True)):
        shown = domain.clip(field)
        body = shown.function_space.mesh
        moved = domain.clip(displacements[k]) if displacements else ufl.zero(2)
        x.append(at_corners(body, ufl.SpatialCoordinate(body) + moved))
        values.append(at_corners(body, shown))
    x, values = np.concatenate(x).reshape(-1, 2), np.concatenate(values).ravel()
    image = axes.tripcolor(*x.T, np.arange(len(x)).reshape(-1, 3), values, shading="gouraud")
    axes.set(aspect=1, title=title)
    axes.figure.colorbar(image, shrink=0.7)


def profile(pressure, where):
    """Return the positions and the pressure of the nodes that `where` marks, on all ranks."""
    x = gather(pressure.function_space.tabulate_dof_coordinates()).T
    return x[:, where(x)], gather(pressure.x.array)[where(x)]


def panels(rows, columns, size=(4.2, 3.4)):
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure, path):
    if COMM.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=90)
    say(f"Wrote {path}")


def write(path, *functions):
    """Write Functions of one element family for ParaView."""
    with io.VTXWriter(COMM, path, list(functions)) as file:
        file.write(0.0)
