"""Decks are read as Abaqus and CalculiX read them, and whatever is left out gets a warning."""

import gzip

import numpy as np
import pytest
from mesh_files import COMM, WRITERS, middles, on_first, rows, volume

import dolfinx_contact_mg as cmg

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "ignore:.*cells are split"),
    pytest.mark.parallel,
]

# A strip of four unit squares, with the nodes 1 to 5 at y = 0 and 6 to 10 at y = 1.
NODES = "*NODE\n" + rows(np.array([(i, j) for j in (0.0, 1.0) for i in range(5)]))
CELLS = rows(np.arange(1, 5)[:, None] + [0, 1, 6, 5])
STRIP = f"{NODES}*ELEMENT, TYPE=CPE4, ELSET=all\n{CELLS}"
TOP = [(x + 0.5, 1) for x in range(4)]
CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])
CUBE = f"*NODE\n{rows(CORNERS)}*ELEMENT, TYPE=C3D8, ELSET=all\n1, 1, 2, 3, 4, 5, 6, 7, 8\n"


def assembly(part, position="", rest=""):
    return (
        f"*PART, NAME=P\n{part}*END PART\n*ASSEMBLY, NAME=A\n*INSTANCE, NAME=Base, PART=P\n"
        f"{position}*END INSTANCE\n{rest}*END ASSEMBLY\n"
    )


@pytest.fixture
def read(tmp_path):
    def read(deck, warning=None):
        on_first((path := COMM.bcast(tmp_path) / "deck.inp").write_text, deck)
        if not warning:
            return cmg.read_mesh(path)
        with pytest.warns(UserWarning) as caught:
            model = cmg.read_mesh(path)
        assert all(any(w in str(c.message) for c in caught) for w in warning.split(" & "))
        return model

    return read


def box(model):
    x = np.concatenate(COMM.allgather(model.mesh.geometry.x))
    return pytest.approx([*x.min(axis=0), *x.max(axis=0)], abs=1e-12)


SURFACE = "*SURFACE, NAME=top\nE, S3\n"
WAYS = {
    "short parameter": "*ELSET, ELSET=E, GEN\n1, 4, 1\n" + SURFACE,
    "short keywords": "*els, el=E, g\n1, 4\n*surf, na=top, ty=el\nE, s3\n",
    "continued": "*ELSET, ELSET=E,\n** A comment\n GEN\n1, 4\n" + SURFACE,
    "empty step": "*ELSET,, ELSET=E, GENERATE,\n1, 2, ,\n3, 9999999999,\n,,\n" + SURFACE,
    "empty members": "*ELSET, ELSET=E\n1,, 2,\n, 3, 4,\n" + SURFACE,
    "blanks": "* EL SET, EL SET = my set\nall\n*SURFACE, NAME=top\nMYSET , S 3\n",
    "quotes": '*ELSET, ELSET="a, b"\nall\n*ELSET, ELSET="a,b"\n1\n*SURF, NAME=top\n"A, b", S3\n',
    "late set": SURFACE + "*ELSET, ELSET=E\nall\n",
    "late members": "*ELSET, ELSET=E\n1, 2\n" + SURFACE + "*ELSET, ELSET=E\nE, 3, 4\n",
    "late subset": "*ELSET, ELSET=E\nF, 4\n*ELSET, ELSET=F\n1, 2, 3\n" + SURFACE,
    "snapshot": "*NSET, NSET=a\n6, 7, 8, 9, 10\n*NSET, NSET=top\na\n*NSET, NSET=a\n1, 2\n",
    "nodes with areas": "*SURFACE, NAME=top, TYPE=N\nn, 1.\n10, .5\n*NSET, NSET=n, GEN\n6, 9\n",
    "set of its name": "*NSET, NSET=top\n1, 2\n*SURFACE, NAME=top\nall, S3\n",
    "union": "*SURF, NAME=top, COMBINE=UNION\na, b\n*SURF, NAME=a\n1, S3\n*SURF, NAME=b\nall, S3\n",
    "difference": "*SURF, NAME=a\nall\n*SURF, NAME=b\nall, S1\n1, S4\n4, S2\n"
    "*SURF, NAME=top, COMB=DIFF\na, b\n",
    "similar keywords": "*SURFACE, NAME=top\nall, S3\n*SURFACE INTERACTION, NAME=top\n1.\n"
    "*NODE PRINT, NSET=top\nU\n*ELEMENT OUTPUT\nS\n*CONTACT\n*END STEP\n",
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_to_define_a_surface(way, read):
    assert middles(read(STRIP + WAYS[way]), "top") == TOP


def test_the_mesh_may_come_after_its_sets(read):
    deck = f"*ELSET, ELSET=E\nall\n{SURFACE}*ELEMENT, TYPE=CPE4, ELSET=all\n{CELLS}{NODES}"
    assert middles(read(deck), "top") == TOP


def test_sets_surfaces_and_instances_have_separate_names(read):
    model = read(STRIP + "*NSET, NSET=A\n1, 2\n*SURF, NAME=A, TYPE=NODE\n9\n10\n*NSET, NSET=B\nA\n")
    assert middles(model, "A") == [(3.5, 1)]
    assert middles(model, "B") == middles(model, "A:nset") == [(0.5, 0)]
    rest = "*ELSET, ELSET=Base, INST=Base\n1\n*SURFACE, NAME=all\nBase, S4\nA.Base.4, S2\n"
    model = read(assembly(STRIP, rest=rest))
    assert middles(model, "all") == [(0, 0.5), (4, 0.5)]
    cells = [len(middles(model, name, cells=True)) for name in ("Base", "Base:instance", "all")]
    assert cells == [1, 4, 4]


@pytest.mark.parametrize(
    ("position", "expected"),
    [
        ("10., , 5.\n", [10, 0, 5, 11, 1, 6]),
        (", 2.\n", [0, 2, 0, 1, 3, 1]),
        ("3.\n,,,,,1.,90.\n", [-1, 3, 0, 0, 4, 1]),
        (",,\n0., 0., 0., 1., , , 90.\n", [0, -1, 0, 1, 0, 1]),
    ],
)
def test_an_empty_field_is_a_zero(position, expected, read):
    assert expected == box(read(assembly(CUBE, position)))


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("1, 0, 0, 0\n2, 1, 0, 0", "1\n2, 1.D0,,,", [0, 0, 0, 1, 1, 1]),
        ("7, 1, 1, 1", "7, .2+1, 20.-1, + 2., 0., 0., 1.", [0, 0, 0, 2, 2, 2]),
        ("*NODE", "*SYSTEM\n1., 2., 3.\n*NODE", [1, 2, 3, 2, 3, 4]),
        ("*NODE", "*SYSTEM\n1., 2., 3.\n*SYSTEM\n*NODE", [0, 0, 0, 1, 1, 1]),
        ("*NODE", "*SYS\n0, 0, 0, 0, 2, 0\n*NODE", [-1, 0, 0, 0, 1, 1]),
        ("*NODE", "*SYSTEM\n0, 0, 0, 2, 0, 0\n1, 0, 5\n*NODE", [0, -1, 0, 1, 0, 1]),
        ("7, 1, 1, 1\n8, 0, 1, 1", "7, 1, 1, 1\n*NODE, SYS=C\n8, 2, 90, 1", [0, 0, 0, 1, 2, 1]),
        ("8, 0, 1, 1", "*NODE, SYSTEM=S\n8, 2, 90, 30", [0, 0, 0, 1, 3**0.5, 1]),
    ],
)
def test_every_way_to_give_coordinates(old, new, expected, read):
    assert expected == box(read(CUBE.replace(old, new)))


# The vertices, the edges and the faces, as Abaqus's manual numbers them, and the volume.
SOLIDS = {
    "wedge": ([1, 2, 4, 5, 6, 8], "12 23 31 45 56 64 14 25 36", "123 465 1452 2563 3641", 1 / 2),
    "pyramid": ([1, 2, 3, 4, 5], "12 23 34 41 15 25 35 45", "1234 152 253 354 451", 1 / 3),
}


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shape", SOLIDS)
def test_the_faces_of_wedges_and_pyramids(shape, order, read):
    corners, edges, faces, expected = SOLIDS[shape]
    x = CORNERS[np.array(corners) - 1].astype(float)
    if order == 2:
        x = np.concatenate([x, [(x[int(a) - 1] + x[int(b) - 1]) / 2 for a, b in edges.split()]])
    deck = f"*NODE\n{rows(x)}*ELEMENT, TYPE=C3D{len(x)}\n{rows(np.arange(1, len(x) + 1)[None])}"
    deck += "".join(f"*SURFACE, NAME=f{i}\n1, S{i}\n" for i in range(1, 6))
    model = read(deck)
    assert volume(model) == pytest.approx(expected, rel=1e-12)
    for i, face in enumerate(faces.split(), 1):
        a, b, c = (x[int(vertex) - 1] for vertex in face[:3])
        assert abs((np.array(middles(model, f"f{i}")) - a) @ np.cross(b - a, c - a)).max() < 1e-8


def test_a_free_surface_omits_the_faces_between_cells_of_two_types(read):
    deck = STRIP + "*NODE\n11, 5., .5\n*ELEMENT, TYPE=CPE3\n5, 5, 11, 10\n*SURFACE, NAME=s\n4\n"
    assert {y for _, y in middles(read(deck), "s")} == {0, 1}


PAIR = "*CONTACT PAIR, INTERACTION=i\ns, m\n*SURFACE, NAME=m\nall, S1\n"
FAR = "*NODE\n21, 0, 0, 2\n22, 1, 0, 2\n23, 1, 1, 2\n"
WARNINGS = {
    "beam": (
        "*ELEMENT, TYPE=B31\n9, 1, 2\n*SURFACE, NAME=s\n9, S2\n" + PAIR,
        "1 of type B31 & contact surface 's' is lost",
    ),
    "spring": ("*ELEMENT, TYPE=SPRINGA\n9, 1, 2\n8, 2, 3\n", "2 of type SPRINGA"),
    "connector": ("*ELEMENT, TYPE=CONN3D2\n9, , Base.2\n", "1 of type CONN3D2"),
    "truss": ("*ELEMENT, TYPE=T3D2\n9, 1, 2\n", "1 of type T3D2"),
    "skin": ("*ELEMENT, TYPE=S4R\n9, 1, 2, 3, 4\n", "1 of type S4R"),
    "plane": (
        "*ELEMENT, TYPE=CPS4, ELSET=p\n9, 1, 2, 3, 4\n*SOLID SECTION, ELSET=p\n",
        "1 of type CPS4",
    ),
    "rigid": (
        FAR + "*ELEMENT, TYPE=R3D3\n9, 21, 22, 23\n*SURFACE, NAME=s\n9, SPOS\n1, S2\n" + PAIR,
        "1 of type R3D3 & 's' is partly lost",
    ),
    "analytical": ("*SURFACE, NAME=s, TYPE=CYLINDER\nSTART, 0., 0.\n" + PAIR, "'s' is lost"),
    "few nodes": ("*SURFACE, NAME=s, TYPE=NODE\n1\n2\n" + PAIR, "'s' is lost"),
    "stray node": (FAR + "*SURFACE, NAME=s, TYPE=NODE\n1\n2\n3\n4\n21\n", "'s' is partly lost"),
    "no surface": (PAIR, "'s' is lost"),
    "adjust": ("*CONTACT PAIR, ADJ=0.1\n", "ADJUST"),
    "removal": ("*MODEL CHANGE, TYPE=ELEMENT, REMOVE\nall\n", "MODEL CHANGE"),
    "misspelt": ("*NSET, NSET=a, GENRATE\n1, 4\n", "unknown parameter GENRATE"),
    "misspelt keyword": ("*ELEMNT, TYPE=C3D4\n2, 1, 2, 3, 5\n", "unknown keyword *ELEMNT"),
    "no member": ("*ELSET, ELSET=a\n1, 77\n", "such as 77"),
    "node again": ("*NODE\n9, 1.\n9, 2.\n", "defined again"),
}


@pytest.mark.parametrize("case", WARNINGS)
def test_what_is_left_out_gets_a_warning(case, read):
    more, warning = WARNINGS[case]
    assert volume(read(CUBE + more, warning)) == pytest.approx(1, rel=1e-12)


def test_the_facets_and_edges_that_gmsh_writes_get_no_warning(read):
    more = (
        "*ELEMENT, TYPE=CPS4, ELSET=low\n2, 1, 2, 3, 4\n*ELEMENT, TYPE=T3D2, ELSET=Line1\n3, 1, 2"
    )
    assert middles(read(CUBE + more), "low") == [(0.5, 0.5, 0)]


def test_a_flat_shell_counts_its_edges_from_three(read):
    deck = STRIP.replace("CPE4", "S4") + "*SURF, NAME=top\nall, S5\n*SURF, NAME=side\nall, SPOS\n"
    assert middles(read(deck, "read as plane & 'side' is lost"), "top") == TOP


@pytest.mark.parametrize("end", [", 1, 2,\n", ", 1\n", ", 1" * 11 + ",\n1, 2\n"])
def test_surplus_nodes_are_ignored(end, read):
    deck = STRIP.replace(CELLS, CELLS.replace("\n", end))
    assert volume(read(deck, "more than 4 nodes")) == pytest.approx(4, rel=1e-12)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("*NGEN\n1, 5\n", "NGEN generates"),
        ("*ELG\n1, 5\n", "ELGEN generates"),
        ("*IMPERFECTION\n1, 0.1\n", "IMPERFECTION generates"),
        ("*INSTANCE, INSTANCE=old, LIB=job\n*END INSTANCE\n", "LIBRARY generates"),
        ("*NODE\n11, <width>, 0.\n", "parameter <width>"),
        ("*NSET, NSET=a, IN\n1\n", "INSTANCE or INTERNAL"),
        ("*NSET, NSET=a\nb\n", "node set 'b'"),
        ("*NSET, NSET=a\nb\n*NSET, NSET=b\na\n", "defined by itself"),
        ("*SURFACE, NAME=a\n1, S9\n", "face 'S9'"),
        ("*ELEMENT, TYPE=CCL12\n", "CCL12 are not supported"),
    ],
)
def test_a_refusal_names_its_cause_and_no_damage(more, message, read):
    with pytest.raises(ValueError, match=message) as error:
        read(STRIP + more)
    assert "damaged" not in str(error.value).partition("deck.inp")[2]


@pytest.mark.parametrize("end", ["\n", ",\n"])
def test_an_element_that_lacks_a_node_does_not_swallow_the_next(end, read):
    with pytest.raises(ValueError, match="does not have 4 nodes"):
        read(STRIP.replace(CELLS, CELLS.replace("7, 6\n", "7\n").replace("\n", end)))


def test_includes_are_found_as_on_windows(read, tmp_path):
    on_first((folder := COMM.bcast(tmp_path) / "Mesh").mkdir)
    on_first((folder / "a.inp").write_text, STRIP.replace(CELLS, "*INC, INP=cells.txt\n"))
    on_first((folder / "cells.txt").write_text, CELLS)
    assert volume(read('*INCLUDE, INPUT="mesh\\A.INP"\n')) == pytest.approx(4, rel=1e-12)


@pytest.mark.parametrize("name", ["a.msh", "a.inp", "a.xdmf", "a"])
@pytest.mark.parametrize("source", ["binary_4.MSH", "text_2.msh", "inline.xdmf", "flat.INP"])
def test_the_content_decides_the_format(source, name, tmp_path):
    folder = COMM.bcast(tmp_path)
    on_first(WRITERS[source], folder / source)
    on_first((folder / source).rename, folder / name)
    assert len(middles(cmg.read_mesh(folder / name), "ymax")) == 4


def test_packed_and_foreign_files(tmp_path):
    path = COMM.bcast(tmp_path) / "a.inp.gz"
    on_first(path.write_bytes, gzip.compress(STRIP.encode()))
    assert middles(cmg.read_mesh(path), "ymax") == TOP
    for data, message in [
        (gzip.compress(STRIP.encode())[:-20], "truncated"),
        (b"*KEYWORD\n*NODE\n", "LS-DYNA"),
        (b'(0 "A mesh")\n', "Fluent"),
    ]:
        on_first(path.write_bytes, data)
        with pytest.raises(ValueError, match=message):
            cmg.read_mesh(path)
