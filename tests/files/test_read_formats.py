"""Every format, and every way of saving it, gives the same body."""

import codecs
from functools import cache

import basix.ufl
import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh
from mesh_files import COMM, WRITERS, block, on_first, rows, volume, xdmf_pair

import dolfinx_contact_mg as cmg


@pytest.fixture
def folder(tmp_path):
    return COMM.bcast(tmp_path)


def force(model, bottom=1, top=2):
    floor = cmg.Contact(model.facets(bottom), obstacle=cmg.Plane((0, 0), (0, 1)))
    pressed = [(model.facets(top), (0, -0.01))]
    body = cmg.ElasticBody(model, cmg.Material(1.0, 1.0), displacements=pressed, contacts=[floor])
    problem = cmg.PrimalProblem(body)
    problem.solve()
    return problem.force[1]


def made_in_memory():
    x, cells, *_ = (a if COMM.rank == 0 else a[:0] for a in block())
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    domain = mesh.create_mesh(COMM, cells, element, x[:, :2])
    sides = [lambda x: x[1] < 0.1, lambda x: x[1] > 0.9]
    facets = [mesh.locate_entities_boundary(domain, 1, side) for side in sides]
    values, facets = np.repeat([1, 2], [len(f) for f in facets]), np.concatenate(facets)
    order = facets.argsort()
    return domain, mesh.meshtags(domain, 1, facets[order], values[order].astype(np.int32))


@cache
def expected():
    domain, tags = made_in_memory()
    return pytest.approx(force(cmg.MeshHierarchy([domain], facet_tags=tags)), rel=1e-8)


def count(model, entities, codimension=1):
    owned = model.mesh.topology.index_map(model.mesh.topology.dim - codimension).size_local
    return COMM.allreduce(int((entities < owned).sum()))


@pytest.mark.parallel
@pytest.mark.parallel(name="binary_4.MSH")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_force(name, folder):
    on_first(WRITERS[name], folder / name)
    sides = (1, 2) if "xdmf" in name else ("bottom", "top")
    assert force(cmg.read_mesh(folder / name), *sides) == expected()


SAVED = {
    "mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", " \r\n").encode("cp1252"),
    "mac": lambda text: text.replace("\n", "\r").rstrip().encode(),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("name", ["text_2.msh", "text_4.msh", "inline.xdmf", "placed.inp"])
def test_every_way_of_saving_gives_the_same_force(name, way, folder):
    path = folder / name
    on_first(WRITERS[name], path)
    on_first(lambda: path.write_bytes(SAVED[way](path.read_text("utf-8"))))
    sides = ("bottom", "top") if "inp" in name else (1, 2)
    assert force(cmg.read_mesh(str(path)), *sides) == expected()


def test_a_deck_may_be_in_lower_case_and_include_its_mesh(folder):
    on_first(WRITERS["flat.INP"], path := folder / "mesh.inp")
    on_first(lambda: path.write_text(path.read_text().lower()))
    on_first((folder / "job.inp").write_text, "*Include, input=mesh.inp\n*Step\n")
    assert force(cmg.read_mesh(folder / "job.inp"), "BOTTOM", "Top") == expected()


@pytest.mark.parallel
@pytest.mark.parametrize("encoding", ["ASCII", "HDF5"])
def test_the_files_of_dolfinx_whose_grids_share_their_geometry(encoding, folder):
    if encoding == "ASCII" and COMM.size > 1:
        pytest.skip("DOLFINx writes text on one rank only.")
    domain, tags = made_in_memory()
    domain.topology.create_connectivity(1, 2)
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.6)
    left = mesh.meshtags(domain, 2, cells, 5)
    tags.name, left.name = "sides", "left"
    with io.XDMFFile(COMM, folder / "a.xdmf", "w", io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(domain)
        file.write_meshtags(tags, domain.geometry)
        file.write_meshtags(left, domain.geometry)
        file.write_function(fem.Function(fem.functionspace(domain, ("Lagrange", 1))), 0.5)
    model = cmg.read_mesh(folder / "a.xdmf")
    assert force(model) == expected()
    assert count(model, model.cell_tags.find(5), 0) == 16
    assert count(model, model.facets("sides")) == 8


@pytest.mark.parallel
def test_the_pair_of_files_of_meshio(folder):
    on_first(xdmf_pair, folder / "mesh.xdmf")
    assert force(cmg.read_mesh([folder / "mesh.xdmf", folder / "facets.xdmf"])) == expected()


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_overlapping_groups_survive_refinement(folder):
    on_first(WRITERS["text_4.msh"], folder / "a.msh")
    model = cmg.read_mesh(folder / "a.msh", refinements=1)
    assert [count(model, model.facets(key)) for key in (1, "top", "beide Flächen")] == [8, 8, 16]
    assert count(model, model.facet_tags.find(1)) == 8
    model = model.refine(model._cells("steel")[:5]).refine()
    for one, other in ((["top"], ["ymax"]), ([3], ["bottom", lambda x: x[1] > 0.999])):
        assert np.array_equal(model.facets(*one), model.facets(*other))
    assert model.facets().dtype == np.int32
    assert model._cell_names == ["steel"]
    assert count(model, model._cells(8), 0) == model.mesh.topology.index_map(2).size_global
    with pytest.raises(ValueError, match=r"no facet group 'tip'.*'bottom' \(1\), 'top'.*xmin"):
        model.facets("tip")
    with pytest.raises(ValueError, match="no plane side at ymin"):
        model.facets("ymin")
    with pytest.raises(ValueError, match="must return n booleans"):
        model.facets(lambda x: x[0])


@pytest.mark.parallel
@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_sides_have_no_units(size):
    corners = [np.full(3, 100 * size), np.array([101, 101, 100.001]) * size]
    model = cmg.MeshHierarchy.uniform(mesh.create_box(COMM, corners, [2, 2, 2]), 1)
    assert [count(model, model.facets(side)) for side in ("xmin", "ymax", "zmax")] == [32] * 3


@pytest.mark.parallel
def test_a_list_gives_unconnected_parts(folder):
    on_first(WRITERS["text_2.msh"], folder / "pin.msh")
    on_first(WRITERS["flat.INP"], folder / "lug.inp")
    model = cmg.read_mesh([folder / "pin.msh", folder / "lug.inp"], refinements=1)
    assert model.mesh.topology.index_map(0).size_global == 2 * 81
    assert [count(model, model._cells(k), 0) for k in ("pin", "lug", "steel")] == [128, 128, 256]
    assert [count(model, model.facets(k)) for k in ("top", "lug.top", "pin.top")] == [16, 8, 8]
    assert not np.intersect1d(model.facets("lug.top"), model.facets("pin.top")).size


SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
RING = [(0, 1), (1, 2), (2, 3), (3, 0)]
# Abaqus's type, the vertices, the edges, and the face S2, as its manual lists them.
CURVED = {
    "triangle6": ("CPS6", [SQUARE[i] for i in (0, 1, 3)], [(0, 1), (1, 2), (2, 0)], [1, 2]),
    "quad8": ("CAX8R", SQUARE, RING, [1, 2]),
    "tetra10": (
        "C3D10",
        [*(SQUARE[i] for i in (0, 1, 3)), (0, 0, 1)],
        [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)],
        [0, 1, 3],
    ),
    "hexahedron20": (
        "C3D20R",
        [*SQUARE, *((x, y, 1) for x, y, _ in SQUARE)],
        [*RING, *((a + 4, b + 4) for a, b in RING), *((a, a + 4) for a in range(4))],
        [4, 5, 6, 7],
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", [".msh", ".xdmf", ".inp"])
@pytest.mark.parametrize("cell", CURVED)
def test_refining_follows_curved_cells(cell, suffix, folder):
    """The cell is bent by y += x^2 / 4, so straightening it puts all nodes on a lattice."""
    kind, vertices, edges, face = CURVED[cell]
    x = np.array(vertices, float)
    x = np.concatenate([x, x[edges].mean(axis=1)])
    x[:, 1] += x[:, 0] ** 2 / 4
    path, nodes = folder / f"a{suffix}", np.arange(len(x))[None]
    if suffix == ".inp":
        text = f"*NODE\n{rows(x)}*ELEMENT, TYPE={kind}\n{rows(nodes + 1)}*SURFACE, NAME=a\n1, S2\n"
        text += "*NSET, NSET=b\n" + ", ".join(str(i + 1) for i in face)
        on_first(path.write_text, text.replace("15, 16,", "15,\n16,"))
    else:
        form = "gmsh22" if suffix == ".msh" else "xdmf"
        on_first(meshio.write, path, meshio.Mesh(x, [(cell, nodes)]), form)
    model = cmg.read_mesh(path, refinements=2)
    x = model.mesh.geometry.x
    straight = 8 * np.c_[x[:, 0], x[:, 1] - x[:, 0] ** 2 / 4, x[:, 2]]
    assert np.allclose(straight, straight.round(), rtol=0, atol=1e-12)
    exact = {"triangle6": 1 / 2, "tetra10": 1 / 6}.get(cell, 1)
    assert volume(model) == pytest.approx(exact, rel=1e-10)
    if suffix == ".inp":
        assert np.array_equal(model.facets("a"), model.facets("b"))


def test_the_middle_node_of_a_line_comes_second_in_a_deck(folder):
    x = np.array([(0, 0), (2, 0), (0, 2), (1, 0), (1, 1), (0, 1)])
    text = f"*NODE\n{rows(x)}*ELEMENT, TYPE=CPS6\n1, 1, 2, 3, 4, 5, 6\n"
    text += "*ELEMENT, TYPE=T3D3, ELSET=base\n2, 1, 4, 2\n"
    on_first((folder / "a.inp").write_text, text)
    model = cmg.read_mesh(folder / "a.inp")
    assert np.array_equal(model.facets("base"), model.facets("ymin"))
