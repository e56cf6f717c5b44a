"""The check of the deformed skin warns where the answer is wrong, and only there."""

import re

import numpy as np
import pytest
from assemblies import Assembly, box, grid, level, warnings_of
from cases import COMM, dimension

import dolfinx_contact_mg as cmg

parallel, young = pytest.mark.parallel, cmg.Material.from_young


def numbers(text):
    """Return the size and the place that a warning gives."""
    return np.array(
        re.findall(r"-?[\d.]+(?:e-?\d+)?", text.partition(" by ")[2].partition(")")[0]), float
    )


@parallel(cell="tetrahedron")
@pytest.mark.parametrize("depth", [-1e-4, 1e-4, 0.1])
@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_a_part_that_no_contact_stops(cell, depth):
    dim = dimension(cell)
    up, axis = np.eye(dim)[-1], "xyz"[dim - 1]
    parts = [box(cell, 4, -up, 1 - up), box(cell, 3, 0.25 + 0.75 * up, 0.75 + 0.75 * up)]
    supports = [(f"{axis}min", 0 * up), (f"{axis}max", -(1 + depth) * up)]
    body = cmg.ElasticBody(
        Assembly(cell, parts).hierarchy, young(2e11, 0.3), displacements=supports
    )
    said = warnings_of(cmg.PrimalProblem(body))
    assert len(said) == (depth > 0)
    for text in said:
        assert "'part 1'" in text and "'part 0'" in text and "Contact.everywhere()" in text
        size, *place = numbers(text)
        assert size == pytest.approx(depth, rel=0.05) and 0.24 < place[0] < 0.76


@parallel
@pytest.mark.parametrize("kind", [cmg.PrimalProblem, cmg.HyperelasticProblem])
@pytest.mark.parametrize("stopped", [False, True])
def test_a_fork_passes_through_itself_unless_it_may_touch(stopped, kind):
    cell = "quadrilateral"
    fork = box(
        cell, (40, 10), (0, 0), (4, 0.5), without=lambda x: (x[0] > 1) & (abs(x[1] - 0.25) < 0.05)
    )
    body = cmg.ElasticBody(
        Assembly(cell, [fork]).hierarchy,
        young(1.0, 0.3),
        displacements=[("ymin", (0, 0))],
        pressures=[("ymax", 1e-5)],
        contacts=[cmg.Contact.everywhere()] * stopped,
    )
    said = warnings_of(problem := kind(body, degree=2))
    assert ["passed into itself" in text for text in said] == [True] * (not stopped)
    if stopped:  # A propped cantilever, whose prop gives way by the slot. Its root is not rigid.
        prop = 3 / 8 * 3e-5 - 3 * 0.2**3 / 12 * 0.1 / 3.1**3
        assert problem.interfaces[0].normal_force == pytest.approx(prop, rel=0.1)


@parallel
@pytest.mark.parametrize("way", [0.01, 0.5, 1.5])
def test_sliding_that_is_not_small(way):
    cell = "quadrilateral"
    assembly = Assembly(cell, [box(cell, (16, 8), (0, -1), (2, 0)), box(cell, 10, (1, 0), (2, 1))])
    sides = [assembly.side(k, level(1, 0)) for k in (0, 1)]
    body = cmg.ElasticBody(
        assembly.hierarchy,
        young(1.0, 0.3),
        displacements=[("ymin", (0, 0)), ("ymax", (way, -0.01))],
        contacts=[cmg.Contact(sides[1], against=sides[0], name="shoe")],
    )
    said = warnings_of(cmg.PrimalProblem(body))
    assert len(said) == (way > 0.1)
    for text in said:
        assert "'shoe' slide" in text and numbers(text)[0] == pytest.approx(way, rel=0.05)


def tube(cell, inner, outer, around, order, turn=0.0):
    def place(x):
        r, angle = inner + (outer - inner) * x[:, 0], np.pi / 2 * x[:, 1]
        angle += turn * np.sin(2 * angle)
        return np.column_stack([r * np.cos(angle), r * np.sin(angle), *(0.5 * x[:, 2:].T)])

    return grid(cell, (2, around, 2)[: dimension(cell)], place, order)


@parallel(cell="tetrahedron", word="")
@pytest.mark.parametrize(
    ("order", "turn", "word"), [(1, 0.0, "meet as polygons"), (2, 0.05, "stray"), (2, 0.0, "")]
)
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_shrink_fit_is_smooth_on_both_sides_or_warns(cell, order, turn, word):
    """A `turn` moves the middle nodes off the middles of their arcs."""
    dim, parts = (
        dimension(cell),
        [tube(cell, 0.5, 1.001, 7, order), tube(cell, 1, 1.5, 6, order, turn)],
    )
    sides = [(f"{a}min", [0 if a == b else None for b in "xyz"[:dim]]) for a in "xyz"[:dim]]
    body = cmg.ElasticBody(
        Assembly(cell, parts, degree=order).hierarchy,
        young(1.0, 0.0),
        displacements=sides,
        contacts=[cmg.Contact.everywhere()],
    )
    said = warnings_of(problem := cmg.PrimalProblem(body, degree=2))
    assert [word in text for text in said] == [True] * bool(word)
    lame = 0.001 / (3.25 / 1.25 + 1.25 / 0.75)
    if not word:
        pressure = problem.pressure.x.array
        assert pressure[pressure > 0] == pytest.approx(lame, rel=0.1)


@parallel
@pytest.mark.parametrize("turn", [0.0, 0.01])
def test_matching_polygons_warn_once_they_ride_on_their_corners(turn):
    cell = "quadrilateral"
    assembly = Assembly(cell, [tube(cell, 0.5, 1.0001, 6, 1), tube(cell, 1, 1.5, 6, 1)])
    inner, outer = (lambda x, r=r: abs(np.hypot(x[0], x[1]) - r) < 1e-9 for r in (0.5, 1.5))
    body = cmg.ElasticBody(
        assembly.hierarchy,
        young(1.0, 0.0),
        displacements=[(outer, (0, 0)), (inner, lambda x: turn * np.stack([-x[1], x[0]]))],
        contacts=[cmg.Contact.everywhere()],
    )
    said = warnings_of(cmg.PrimalProblem(body))
    assert ["meet as polygons" in text for text in said] == [True] * bool(turn)


@parallel
def test_meshes_may_overlap_where_the_gap_is_given():
    cell = "quadrilateral"
    assembly = Assembly(cell, [box(cell, 40, (0, -1), (1, 0)), box(cell, 30, (0.1, 0), (0.9, 1))])
    sides = [assembly.side(k, level(1, 0)) for k in (0, 1)]
    body = cmg.ElasticBody(
        assembly.hierarchy,
        young(1.0, 0.3),
        displacements=[("ymin", (0, 0)), ("ymax", (0, -0.101))],
        contacts=[cmg.Contact(sides[1], against=sides[0], gap=0.1)],
    )
    assert not warnings_of(cmg.PrimalProblem(body))


@parallel
def test_a_part_is_named_by_its_cells(tmp_path):
    lines, path = [], COMM.bcast(tmp_path) / "blocks.inp"
    for k, name in enumerate(["base", "lid"]):
        corners = [(0, k), (1, k), (1, k + 1), (0, k + 1)]
        lines += ["*NODE", *(f"{4 * k + j}, {x}, {y}" for j, (x, y) in enumerate(corners, 1))]
        lines += [
            f"*ELEMENT, TYPE=CPE4, ELSET={name}",
            str([k + 1, *range(4 * k + 1, 4 * k + 5)])[1:-1],
        ]
    if COMM.rank == 0:
        path.write_text("\n".join(lines) + "\n")
    COMM.barrier()
    body = cmg.ElasticBody(
        cmg.read_mesh(path, refinements=2),
        young(1.0, 0.0),
        displacements=[("ymin", (0, 0)), ("ymax", (0, -0.002))],
        contacts=[cmg.Contact("lid", against="base")],
    )
    problem = cmg.PrimalProblem(body)
    assert not warnings_of(problem)
    assert problem.interfaces[0].name == "lid on base"
    assert problem.force == pytest.approx([0, 0.001], abs=1e-9)
