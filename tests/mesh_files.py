"""One small block, written in every format that `read_mesh` reads."""

from itertools import product

from mpi4py import MPI

import meshio
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_contact_mg.files.readers._h5py import import_h5py

COMM = MPI.COMM_WORLD
h5py = import_h5py()


def on_first(task, *arguments, **keywords):
    COMM.barrier()
    if COMM.rank == 0:
        task(*arguments, **keywords)
    COMM.barrier()


def middles(model, name, cells=False):
    """Return the sorted midpoints of a group's facets or cells, from all ranks."""
    top = model.mesh.topology.dim
    dim, entities = (top, model._cells(name)) if cells else (top - 1, model.facets(name))
    model.mesh.topology.create_connectivity(dim, top)
    x = mesh.compute_midpoints(model.mesh, dim, entities)[:, :top].round(9)
    return sorted(set(map(tuple, np.concatenate(COMM.allgather(x)).tolist())))


def volume(model):
    return COMM.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(model.mesh))))


def block():
    """Return the points, triangles, bottom and top edges of a unit square with a curved bottom."""
    n = 4
    x = np.array([(i / n, j / n, 0) for j, i in product(range(n + 1), repeat=2)])
    x[:, 1] += (1 - x[:, 1]) * 0.05 * (x[:, 0] - 0.5) ** 2
    a = np.array([j * (n + 1) + i for j, i in product(range(n), repeat=2)])
    cells = np.concatenate([np.c_[a, a + 1, a + n + 2], np.c_[a, a + n + 2, a + n + 1]])
    bottom = np.c_[np.arange(n), np.arange(1, n + 1)]
    return x, cells, bottom, bottom + n * (n + 1)


def _tagged():
    x, cells, bottom, top = block()
    tags = [np.repeat([1, 2], len(top)), np.full(len(cells), 7)]
    return meshio.Mesh(
        x,
        [("line", np.concatenate([bottom, top])), ("triangle", cells)],
        cell_data={"gmsh:geometrical": [t + 20 for t in tags], "gmsh:physical": tags},
        field_data={"bottom": [1, 1], "top": [2, 1], "steel": [7, 2]},
    )


def msh_2(path, binary=False):
    meshio.gmsh.write(path, _tagged(), "2.2", binary=binary)


def msh_4(path, binary=False):
    """The nodes' numbers have gaps, one node is unused, and the groups 3 and 8 overlap others."""
    x, cells, bottom, top = block()

    def put(*items):
        if binary:
            return b"".join(np.array(values, kind).tobytes() for kind, values in items)
        rows = (row for kind, values in items for row in np.atleast_2d(np.array(values, kind)))
        return "\n".join(" ".join(map(repr, row.tolist())) for row in rows).encode()

    entities, elements = [("u8", [0, 2, 1, 0])], [("u8", [3, 40, 1, 40])]
    for dim, entity, tags, rows, first in (
        (1, 1, [3, 1], bottom, 1),
        (1, 2, [2, 3], top, 5),
        (2, 1, [7, 8], cells, 9),
    ):
        entities += [("i4", entity), ("f8", [0] * 6), ("u8", 2), ("i4", tags), ("u8", 0)]
        elements += [("i4", [dim, entity, dim]), ("u8", len(rows))]
        elements += [("u8", np.c_[first + np.arange(len(rows)), 100 * rows + 1])]
    nodes = [("u8", [1, 26, 1, 2501]), ("i4", [2, 1, 0]), ("u8", 26)]
    nodes += [("u8", 100 * np.arange(26)[:, None] + 1), ("f8", [*x, (5, 5, 5)])]
    sections = {
        "MeshFormat": b"4.1 1 8\n\1\0\0\0" if binary else b"4.1 0 8",
        "PhysicalNames": '4\n1 1 "bottom"\n1 2 "top"\n1 3 "beide Flächen"\n2 7 "steel"'.encode(),
        "Entities": put(*entities),
        "Nodes": put(*nodes),
        "Elements": put(*elements),
    }
    path.write_bytes(
        b"".join(b"$%b\n%b\n$End%b\n" % (k.encode(), v, k.encode()) for k, v in sections.items())
    )


def xdmf_mixed(path, data_format="XML"):
    meshio.xdmf.write(path, _tagged(), data_format=data_format)


def xdmf_pair(path):
    """The mesh has two coordinates, and the file of facets has three, in another order."""
    x, cells, bottom, top = block()
    meshio.write(path, meshio.Mesh(x[:, :2], [("triangle", cells)]))
    lines = [("line", len(x) - 1 - np.concatenate([bottom, top]))]
    tags = {"name_to_read": [np.repeat([1, 2], len(top))]}
    meshio.write(path.with_stem("facets"), meshio.Mesh(x[::-1], lines, cell_data=tags))


def rows(values, first=1):
    return "".join(
        ", ".join(map(repr, [first + i, *row])) + "\n" for i, row in enumerate(values.tolist())
    )


def inp(path, placed=False):
    """Half of the cells are inverted. A placed part is drawn elsewhere, then moved and turned."""
    x, cells, *_ = block()
    cells[16:] = cells[16:, ::-1]
    if placed:
        x = np.c_[x[:, 1] - 3, -x[:, 0]]
    mesh = (
        f"*NODE, NSET=all\n{rows(x)}** A comment\n99, 5., 5.\n"
        f"*ELEMENT, TYPE=CPE3,\n ELSET=steel\n{rows(cells + 1)}"
        "*ELSET, ELSET=_low, GENERATE\n1, 4, 1\n*SURFACE, NAME=bottom, TYPE=ELEMENT\n_low, S1\n"
    )
    if placed:
        mesh = (
            f"*Part, name=P\n{mesh}*End Part\n*Assembly, name=A\n*Instance, name=P-1, part=P\n"
            "3., 0., 0.\n0., 0., 0., 0., 0., 1., 90.\n*End Instance\n"
            "*Nset, nset=top, instance=P-1\n21, 22, 23,\n24, 25\n*End Assembly\n"
        )
    else:
        mesh += "*NSET, NSET=corner\n21\n*NSET, NSET=top\ncorner, 22, 23, 24, 25\n"
    path.write_text(f"*HEADING\nA block, 1 mm\n{mesh}*MATERIAL, NAME=M\n*ELASTIC\n1., 0.3\n")


WRITERS = {
    "text_2.msh": msh_2,
    "binary_2.msh": lambda path: msh_2(path, binary=True),
    "text_4.msh": msh_4,
    "binary_4.MSH": lambda path: msh_4(path, binary=True),
    "inline.xdmf": xdmf_mixed,
    "hdf.xdmf": lambda path: xdmf_mixed(path, "HDF"),
    "flat.INP": inp,
    "placed.inp": lambda path: inp(path, placed=True),
}
