"""Meshes of several types of cell are split into one, with their shape and all their names."""

import warnings
from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
import reference
import ufl
from cases import COMM, rotation, warp
from dolfinx import fem, mesh
from mesh_files import on_first

import dolfinx_contact_mg as cmg

pytestmark = pytest.mark.filterwarnings("ignore:.*(are split|one order|repeated nodes)")
parallel = pytest.mark.parallel

# From gmsh's manual: the vertices between which the nodes of second order lie, and the types.
MIDDLES = {
    "line": "01",
    "tri": "01 12 20",
    "quad": "01 12 23 30 0123",
    "tet": "01 12 20 30 32 31",
    "hex": "01 03 04 12 15 23 26 37 45 47 56 67 0123 0154 0374 1265 2376 4567 01234567",
    "wedge": "01 02 03 12 14 25 34 35 45 0143 0253 1254",
    "pyramid": "01 03 04 12 14 23 24 34 0123",
}
TYPES = {
    "line": (1, 8, 8),
    "tri": (2, 9, 9),
    "quad": (3, 16, 10),
    "tet": (4, 11, 11),
    "hex": (5, 17, 12),
    "wedge": (6, 18, 13),
    "pyramid": (7, 19, 14),
}
DIMS = {"line": 1, "tri": 2, "quad": 2}
# The corners of a box in gmsh's order, and its centre; and ways to fill it with cells.
CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
CORNERS = np.vstack([CORNERS, [0.5] * 3])
FILLS = {
    "H": "hex 01234567",
    "W": "wedge 012456, wedge 023467",
    "T": "tet 0126, tet 0236, tet 0376, tet 0746, tet 0456, tet 0516",
    "P": "pyramid 01238, pyramid 76548, pyramid 04518, pyramid 15628, pyramid 26738, pyramid 37408",
    "w": "hex 01224566, hex 00234467",
    "p": "hex 01236666, wedge 046156, hex 03746666",
    "t": "hex 01226666, pyramid 02336, wedge 037666, hex 07446666, hex 04556666, hex 05116666",
    "Q": "quad 0123",
    "A": "tri 012, tri 023",
    "a": "quad 0122, quad 0023",
}
LINEAR, SERENDIPITY, FULL = range(3)


class Model:
    """Elements by the coordinates of their vertices before `move`, and the names of groups."""

    def __init__(self, move=lambda x: x, bend=lambda x: x):
        self.move, self.bend, self.nodes, self.elements, self.names = move, bend, {}, [], {}

    def add(self, kind, vertices, name=None, order=LINEAR, body=0):
        spans = [[k] for k in range(len(vertices))]
        for middle in MIDDLES[kind].split() * (order > LINEAR):
            spans += [[*map(int, middle)]] * (order == FULL or len(middle) == 2)
        nodes = []
        for span in spans:
            ends = sorted({tuple(vertices[k]) for k in span})
            if (key := (body, *ends)) not in self.nodes:
                x = self.bend(self.move(np.array(ends, float)).mean(axis=0, keepdims=True))
                self.nodes[key] = len(self.nodes) + 1, x[0]
            nodes.append(self.nodes[key][0])
        tag = name and self.names.setdefault((DIMS.get(kind, 3), name), len(self.names) + 1)
        self.elements.append([TYPES[kind][order], 2, tag or 0, 1, *nodes])

    def box(self, fills, orders=(LINEAR,), n=2, body=0):
        """Fill a unit box, column by column, and name its halves, ends and middle plane."""
        dim = 2 if fills[0] in "QAa" else 3
        for count, index in enumerate(product(range(n), repeat=dim)):
            corners = (CORNERS + [*index, 0][:3]) / n - [0, 0, body]
            fill, order = fills[count // n % len(fills)], orders[count % len(orders)]
            for kind, digits in map(str.split, FILLS[fill].split(",")):
                half = "left" if 2 * index[0] < n else "right"
                self.add(kind, vertices := corners[[*map(int, digits)]], half, order, body)
                planes = [(0, 0.5, "between")] * (half == "left")
                planes += [(dim - 1, -body, f"bottom{body}"), (dim - 1, 1 - body, f"top{body}")]
                for axis, height, name in planes:
                    face = np.unique(vertices[vertices[:, axis] == height], axis=0)
                    if len(face) >= dim:
                        face = face[[0, 1, 3, 2]] if len(face) == 4 else face
                        self.add(["line", "tri", "quad"][len(face) - 2], face, name, body=body)
        return self

    def write(self, path):
        sections = {
            "PhysicalNames": [(d, tag, f'"{name}"') for (d, name), tag in self.names.items()],
            "Nodes": [(number, *x) for number, x in self.nodes.values()],
            "Elements": [(k, *row) for k, row in enumerate(self.elements, 1)],
        }
        text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        for name, rows in sections.items():
            lines = "".join(" ".join(map(str, row)) + "\n" for row in rows)
            text += f"${name}\n{len(rows)}\n{lines}$End{name}\n"
        on_first(path.write_text, text)
        return path


@pytest.fixture
def path(tmp_path):
    return COMM.bcast(tmp_path) / "mixed.msh"


def measure(hierarchy, kind, entities=None):
    """Integrate 1 over all cells or boundary facets, or over the given ones."""
    domain = hierarchy.mesh
    dim = domain.topology.dim - (kind != "dx")
    domain.topology.create_entities(dim)
    if entities is None:
        entities = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    tags = mesh.meshtags(domain, dim, entities, 1)
    over = ufl.Measure(kind, domain, 1, {"quadrature_degree": 6}, tags)
    return COMM.allreduce(fem.assemble_scalar(fem.form(1 * over)))


def exactly(value):
    return pytest.approx(value, rel=1e-11, abs=0)


MIXES = {
    "QA": "quadrilateral",
    "Qa": "quadrilateral",
    "a": "triangle",
    "W": "hexahedron",
    "HW": "hexahedron",
    "Hw": "hexahedron",
    "P": "tetrahedron",
    "t": "tetrahedron",
    "HT": "tetrahedron",
    "HpWt": "tetrahedron",
    "HWPT": "tetrahedron",
}


@parallel(fills="HW")
@parallel(fills="HWPT")
@pytest.mark.three_ranks(fills="QA")
@pytest.mark.parametrize("orders", [[LINEAR], [SERENDIPITY], [FULL], [FULL, LINEAR, SERENDIPITY]])
@pytest.mark.parametrize("fills", MIXES)
def test_a_box_keeps_its_volume_its_surface_and_its_names(fills, orders, path):
    hierarchy = cmg.read_mesh(Model(lambda x: x * [2, 3, 5]).box(fills, orders).write(path))
    assert hierarchy.mesh.topology.cell_name() == MIXES[fills]
    assert hierarchy.mesh.geometry.cmaps[0].degree == 1 + any(orders)
    sizes = (6, 10, 2, 3) if fills[0] in "QAa" else (30, 62, 6, 15)
    for level in (hierarchy, hierarchy.refine()):
        assert measure(level, "dx") == exactly(sizes[0])
        assert measure(level, "dx", level._cells("left")) == exactly(sizes[0] / 2)
        assert measure(level, "ds") == exactly(sizes[1])
        assert measure(level, "ds", level.facets("top0")) == exactly(sizes[2])
        assert measure(level, "dS", level.facets("between")) == exactly(sizes[3])
        assert np.array_equal(level.facets("bottom0"), level.facets(f"{'yz'[sizes[0] > 6]}min"))


def turned(x):
    return 0.1 * x @ rotation(3).T + 0.7


MOVES = {
    "graded": lambda x: turned(warp(x) ** 3),
    "thin": lambda x: turned(x * [1, 1, 1e-3]),
    "distorted": lambda x: turned(warp(x)),
}


@parallel
@pytest.mark.parametrize("partner", ["plane", "body"])
@pytest.mark.parametrize(("fills", "move"), [*product(["HW"], MOVES), ("HWPT", "distorted")])
def test_the_patch_test(fills, move, partner, path):
    """A stack of height H that is pressed by d has the pressure E d / H."""

    def stacked(x):
        below = np.floor(x[:, 2:].min(initial=0)) * np.array([0, 0, 1])
        origin = MOVES[move](0 * x)
        return MOVES[move](x - below) + below[2] * (MOVES[move](0 * x + [0, 0, 1]) - origin)

    bodies = 1 + (partner == "body")
    model = Model(stacked).box(fills, n=2)
    if partner == "body":
        model.box(fills, n=3, body=1)
    hierarchy = cmg.read_mesh(model.write(path))
    floor, top = stacked(np.array([[0, 0, 1.0 - bodies]]))[0], stacked(np.array([[0, 0, 1.0]]))[0]
    up, strain = rotation(3)[:, 2], 1e-2
    contacts = [
        cmg.Contact(f"bottom{bodies - 1}", obstacle=cmg.Plane(floor, up)),
        cmg.Contact("top0", obstacle=cmg.Plane(top - strain * (top - floor), -up)),
        *[cmg.Contact("bottom0", against="top1")] * (bodies - 1),
    ]
    body = cmg.ElasticBody(hierarchy, cmg.Material.from_young(2e11, 0.3), contacts=contacts)
    problem = cmg.PrimalProblem(body, petsc_options={"snes_rtol": 1e-12})
    problem.solve()
    stress = reference.values(problem.stress).reshape(-1, 3, 3) / (2e11 * strain)
    assert abs(stress + np.outer(up, up)).max() < 1e-8
    nodes = reference.nodes_on(problem.pressure.function_space, hierarchy.facets("bottom0"))
    assert reference.values(problem.pressure)[nodes] == pytest.approx(2e11 * strain, rel=1e-8)


@parallel
@pytest.mark.parametrize("order", [SERENDIPITY, FULL])
@pytest.mark.parametrize("fills", ["HW", "Hw", "HWPT"])
def test_curved_cells_keep_their_shape(fills, order, path):
    """The box stands on z = 0 and reaches up to a paraboloid, which its cells describe exactly."""
    model = Model(bend=lambda x: x + 0.3 * (x[:, :1] ** 2 + x[:, 1:2] ** 2) * [0, 0, 1])
    hierarchy = cmg.read_mesh(model.box(fills, [order]).write(path), refinements=1)
    assert measure(hierarchy, "dx") == exactly(1)
    x = hierarchy.mesh.geometry.x
    top = x[mesh.entities_to_geometry(hierarchy.mesh, 2, hierarchy.facets("top0")).ravel()].T
    assert top[2] == exactly(1 + 0.3 * (top[0] ** 2 + top[1] ** 2))


@parallel
@pytest.mark.parametrize("fills", ["HW", "HP"])
def test_warped_faces_keep_the_volumes_of_groups(fills, path):
    model = Model(lambda x: x + x.prod(axis=1, keepdims=True) * [0.8, 0, 0])
    hierarchy = cmg.read_mesh(model.box(fills).write(path))
    for half in ("left", "right"):
        assert measure(hierarchy, "dx", hierarchy._cells(half)) == exactly(0.6)


@pytest.mark.parametrize("seed", range(3))
def test_strongly_distorted_cells_do_not_overlap(seed, path):
    shifts = np.random.default_rng(seed).uniform(-0.075, 0.075, (5, 5, 5, 3))

    def shaken(x):
        return x + shifts[tuple((4 * x).astype(int).T)] * (x > 0) * (x < 1)

    model = Model(shaken).box("HHW", n=4)
    model.add("pyramid", CORNERS[[0, 1, 2, 3, 6]], body=1)
    assert measure(cmg.read_mesh(model.write(path)), "dx") == exactly(4 / 3)


def test_thin_cells_get_no_obtuse_triangles(path):
    model = Model(MOVES["thin"]).box("H")
    model.add("pyramid", CORNERS[[0, 1, 2, 3, 4]], body=1)
    geometry = cmg.read_mesh(model.write(path), comm=MPI.COMM_SELF).mesh.geometry
    x = geometry.x[geometry.dofmaps[0]]
    assert len(x) == 6 * 8 + 2
    for a, b, c in product(range(4), repeat=3):
        u, v = x[:, b] - x[:, a], x[:, c] - x[:, a]
        lengths = np.linalg.norm(u, axis=1) * np.linalg.norm(v, axis=1)
        assert ((u * v).sum(axis=1) >= -0.51 * lengths).all()


@parallel
@pytest.mark.parametrize(
    ("second", "cell", "count"),
    [("H", "hexahedron", 16), ("W", "hexahedron", 104), ("T", "tetrahedron", 96)],
)
def test_files_of_different_types_and_orders(second, cell, count, path):
    paths = [Model().box("H").write(path), path.with_stem("other")]
    Model().box(second, [SERENDIPITY], body=1).write(paths[1])
    with pytest.warns(UserWarning, match="mixed.msh: .*8 cells of first order"):
        hierarchy = cmg.read_mesh(paths)
    topology = hierarchy.mesh.topology
    assert (topology.cell_name(), topology.index_map(3).size_global) == (cell, count)
    assert measure(hierarchy, "ds") == exactly(12)
    assert measure(hierarchy, "dx", hierarchy._cells("other")) == exactly(1)
    assert measure(hierarchy, "dS", hierarchy.facets("other.between")) == exactly(1)


@parallel
@pytest.mark.parametrize("other", ["", "*ELEMENT,TYPE=C3D4\n3,5,6,7,11\n"])
def test_node_sets_and_surfaces_of_a_deck(other, path):
    points = [*CORNERS[:8], (2, 0, 0), (2, 0, 1), (1, 0, 2)]
    text = "*NODE\n" + "".join(f"{n},{x},{y},{z}\n" for n, (x, y, z) in enumerate(points, 1))
    text += "*ELEMENT,TYPE=C3D8\n1,1,2,3,4,5,6,7,8\n2,2,9,3,3,6,10,7,7\n" + other
    text += "*NSET,NSET=base\n1,2,3,4,9,5,6\n*NSET,NSET=three\n1,2,3,9\n"
    text += "*SURFACE,NAME=tip\n2,S1\n2,S5\n"
    on_first((path := path.with_suffix(".inp")).write_text, text)
    hierarchy = cmg.read_mesh(path)
    for name, area in {"base": 2.5, "three": 0.5, "tip": 0.5}.items():
        assert measure(hierarchy, "ds", hierarchy.facets(name)) == exactly(area)


@parallel
def test_a_few_tetrahedra_become_hexahedra(path):
    model = Model().box("W")
    model.add("tet", np.array([(0, 0, 1), (0.5, 0, 1), (0.5, 0.5, 1), (0.5, 0, 1.5)]))
    with pytest.warns(UserWarning, match="1 tetrahedron and 16 wedges became 100 hexahedra"):
        hierarchy = cmg.read_mesh(model.write(path))
    assert measure(hierarchy, "ds") == exactly(6 + (1 + 3**0.5) / 8)


@parallel
@pytest.mark.parametrize(
    ("fills", "kind", "name", "message"),
    [
        ("H", "line", "bar", "1 line element .* Beams and springs"),
        ("Q", "line", None, "1 line element .* Beams and springs"),
        ("HW", "tri", None, "1 surface element .* Shells"),
        ("HW", "tri", "top0", "'top0' belong to no cell, and are left out. Shells"),
        ("H", "tri", "skin", "'skin' belong to no cell.* surface is lost"),
    ],
)
def test_elements_that_are_left_out_get_a_warning(fills, kind, name, message, path):
    model = Model().box(fills)
    model.add(kind, CORNERS[: 1 + DIMS[kind]], name)
    with pytest.warns(UserWarning, match=message):
        cmg.read_mesh(model.write(path))


def test_tagged_edges_get_no_warning_but_lost_names_do(path):
    model = Model().box("H")
    model.add("line", CORNERS[:2] / 2, "edge")
    with warnings.catch_warnings(action="error", category=UserWarning):
        cmg.read_mesh(model.write(path))
    for element in model.elements:
        element[2] = 0
    with pytest.warns(UserWarning, match="are lost: .*'top0'.*SaveAll"):
        cmg.read_mesh(model.write(path))


@parallel
@pytest.mark.parametrize(
    ("kind", "vertices", "message"),
    [
        ("hex", "01234566", "same node twice"),
        ("hex", "01230123", "same node twice"),
        ("wedge", "012546", "tangled"),
        ("pyramid", "01328", "tangled"),
    ],
)
def test_bad_cells_are_refused(kind, vertices, message, path):
    model = Model().box("HW")
    model.add(kind, CORNERS[[*map(int, vertices)]] + 2)
    with pytest.raises(ValueError, match=f"mixed.msh: .*{message}"):
        cmg.read_mesh(model.write(path))


@parallel(cells=1, apart=1)
@parallel(cells=5, apart=2)
@pytest.mark.three_ranks(cells=2, apart=1)
@pytest.mark.parametrize("apart", [1, 2])
@pytest.mark.parametrize("cells", [1, 2, 3, 5])
@pytest.mark.parametrize("kind", ["quad", "tet", "hex"])
def test_few_or_unconnected_cells_are_read_and_spread(kind, cells, apart, path):
    model, corners = Model(), {"quad": [0, 1, 2, 3], "tet": [0, 1, 3, 4], "hex": range(8)}[kind]
    for k in range(cells):
        model.add(kind, CORNERS[corners] + [apart * k, 0, 0], "all")
    hierarchy = cmg.read_mesh(model.write(path), refinements=2)
    volume = measure(hierarchy, "dx", hierarchy._cells("all"))
    assert volume == exactly(cells / 6 if kind == "tet" else cells)
    index_map = hierarchy.mesh.topology.index_map(hierarchy.mesh.topology.dim)
    assert index_map.size_local > index_map.size_global / COMM.size / 2
