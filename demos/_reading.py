"""Reading a user's mesh file with gmsh's and DOLFINx's readers, and finding its boundaries."""

from xml.etree import ElementTree

from mpi4py import MPI

from _common import COMM, facets

import basix.ufl
import numpy as np
from dolfinx import io, mesh

EXTREMES = [f"{axis}{end}" for axis in "xyz" for end in ("min", "max")]


def read(path, *selections):
    """Return the mesh, and the facets of each selection, a list of boundaries.

    A boundary is a tag's number or name, or one of `EXTREMES` for a plane side.
    """
    if not path.is_file():
        raise ValueError(f"There is no file {path}.")
    if path.suffix.lower() not in (".msh", ".xdmf"):
        raise ValueError(f"{path} is neither a .msh nor an .xdmf file.")
    reader = _read_msh if path.suffix.lower() == ".msh" else _read_xdmf
    domain, tags, groups = reader(path)

    def find(wanted):
        found = [parts for number, name, parts in groups if wanted in (name, str(number))]
        if found:
            return tags.indices[np.isin(tags.values, np.concatenate(found))]
        if wanted in EXTREMES[: 2 * domain.geometry.dim]:
            axis, sign = "xyz".index(wanted[0]), 1 if wanted.endswith("max") else -1
            x = sign * domain.geometry.x[:, axis]
            high, low = (COMM.allreduce(v.max(initial=-np.inf), MPI.MAX) for v in (x, -x))
            return facets(domain, lambda x: sign * x[axis] > high - 1e-7 * (high + low))
        known = ", ".join(
            f"{number} ({name})" if name else str(number) for number, name, _ in groups
        )
        raise ValueError(
            f"{path.name} has no boundary '{wanted}'. Its facet tags are: {known or 'none'}. "
            f"Plane sides can be given as {', '.join(EXTREMES[: 2 * domain.geometry.dim])}."
        )

    none = np.empty(0, np.int32)
    return domain, *(np.unique(np.concatenate([none, *map(find, names)])) for names in selections)


def _flat_axes(x, dim):
    """Return the axes that a mesh of `dim` dimensions spans, given its points."""
    extents = np.ptp(x, axis=0)
    axes = np.flatnonzero(extents > 1e-9 * extents.max())
    if len(axes) != dim:
        raise ValueError(f"The cells are {dim}D, but do not lie in a plane of two coordinate axes.")
    return axes


def _read_msh(path):
    import gmsh  # Only this needs OpenGL's libraries.
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(readConfigFiles=False)
    try:
        result = None
        if COMM.rank == 0:
            try:
                result = _open(gmsh, path)
            except Exception as error:  # gmsh raises nothing more specific.
                result = f"Cannot read {path}: {error}"
        if isinstance(result := COMM.bcast(result), str):
            raise ValueError(result)
        data = model_to_mesh(gmsh.model, COMM, 0, gdim=result[0])
    finally:
        gmsh.finalize()
    return data.mesh, data.facet_tags, result[1]


def _open(gmsh, path):
    """Load a file, and tag its entities singly, since DOLFINx allows each only one group."""
    gmsh.option.setNumber("General.Terminal", 0)
    with path.open("rb") as file:  # gmsh would run anything else as a script.
        if not file.read(11) == b"$MeshFormat":
            raise ValueError("it does not begin with $MeshFormat.")
    gmsh.open(str(path))
    model = gmsh.model
    if not (
        dim := 3
        if len(model.mesh.getElementTypes(3))
        else 2 * bool(len(model.mesh.getElementTypes(2)))
    ):
        raise ValueError(
            "it has no cells. gmsh saves only those in physical groups, if there are any."
        )
    if len(model.mesh.getElementTypes(dim)) > 1:
        raise ValueError("it mixes cell types.")
    groups = [
        (number, model.getPhysicalName(d, number), model.getEntitiesForPhysicalGroup(d, number) + 1)
        for d, number in model.getPhysicalGroups(dim - 1)
    ]
    model.removePhysicalGroups()
    model.addPhysicalGroup(dim, [entity for _, entity in model.getEntities(dim)], 1)
    for entity in {int(part) for *_, parts in groups for part in parts}:
        model.addPhysicalGroup(dim - 1, [entity - 1], entity)
    model.mesh.removeDuplicateElements()
    model.mesh.renumberNodes()
    axes = _flat_axes(model.mesh.getNodesForPhysicalGroup(dim, 1)[1].reshape(-1, 3), dim)
    turn = np.zeros((3, 4))
    turn[np.arange(dim), axes] = 1.0
    model.mesh.affineTransform(turn.ravel())
    return dim, groups


def _read_xdmf(path):
    try:
        grids = ElementTree.parse(path).findall("Domain/Grid[Topology]")
    except ElementTree.ParseError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    if not grids:
        raise ValueError(f"{path} holds no mesh.")
    name, text = grids[0].get("Name"), grids[0].find("Topology/DataItem").get("Format") != "HDF"
    with io.XDMFFile(
        COMM, path, "r", io.XDMFFile.Encoding.ASCII if text else io.XDMFFile.Encoding.HDF5
    ) as file:
        (cell, degree), x = file.read_cell_type(name), file.read_geometry_data(name)
        dim = mesh.cell_dim(cell)
        box = COMM.allgather([x.min(axis=0), x.max(axis=0)] if len(x) else x)
        x = np.ascontiguousarray(x[:, _flat_axes(np.concatenate(box), dim)])
        element = basix.ufl.element(
            "Lagrange", cell.name, degree, basix.LagrangeVariant.equispaced, shape=(dim,)
        )
        domain = mesh.create_mesh(COMM, file.read_topology_data(name), element, x)
        domain.topology.create_connectivity(dim - 1, dim)
        for grid in grids[1:]:
            kind = grid.find("Topology").get("TopologyType").lower()
            if kind.startswith(("polyline", "edge") if dim == 2 else ("triangle", "quadrilateral")):
                tags = file.read_meshtags(domain, grid.get("Name"))
                numbers = sorted(set().union(*COMM.allgather(tags.values.tolist())))
                return domain, tags, [(number, "", [number]) for number in numbers]
    return domain, None, []
