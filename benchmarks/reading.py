"""Reading a million cells with their tags, beside DOLFINx's own readers."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from measure import COMM, fastest, table

import meshio
import numpy as np
from dolfinx import io, mesh

import dolfinx_contact_mg as cmg


def write(folder):
    domain = mesh.create_unit_cube(COMM, 55, 55, 56)
    facets = mesh.locate_entities_boundary(domain, 2, lambda x: x[2] == 0)
    tags = mesh.meshtags(domain, 2, facets, 1)
    tags.name = "facets"
    with io.XDMFFile(COMM, folder / "cube.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_meshtags(tags, domain.geometry)
    cells = [
        ("triangle", mesh.entities_to_geometry(domain, 2, facets)),
        ("tetra", domain.geometry.dofmaps[0]),
    ]
    ones = [np.ones(len(rows), np.int32) for _, rows in cells]
    data = {"gmsh:physical": ones, "gmsh:geometrical": ones}
    meshio.gmsh.write(folder / "cube.msh", meshio.Mesh(domain.geometry.x, cells, {}, data), "2.2")


def dolfinx_xdmf(path):
    with io.XDMFFile(COMM, path, "r") as file:
        domain = file.read_mesh()
        domain.topology.create_connectivity(2, 3)
        file.read_meshtags(domain, "facets")
    return domain.topology.index_map(3).size_global


def dolfinx_msh(path):
    from dolfinx.io.gmsh import read_from_msh  # Only this needs OpenGL's libraries.

    return read_from_msh(path, COMM).mesh.topology.index_map(3).size_global


def ours(path):
    return cmg.read_mesh(path).mesh.topology.index_map(3).size_global


def reading(_):
    rows = []
    with TemporaryDirectory() as folder:
        write(Path(folder))
        for name, peer in (("cube.xdmf", dolfinx_xdmf), ("cube.msh", dolfinx_msh)):
            tasks = {reader: partial(reader, Path(folder, name)) for reader in (ours, peer)}
            (time, cells), (peer_time, peer_cells) = fastest(tasks, 2).values()
            assert cells == peer_cells
            rows.append([name, cells, time, peer_time, time / peer_time])
    table("Reading a mesh", ["File", "Cells", "Ours, s", "DOLFINx, s", "Ratio"], rows)
