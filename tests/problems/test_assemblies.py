"""Contact and ties between meshed bodies, against exact and published solutions."""

import numpy as np
import pytest
import reference
import ufl
from assemblies import Assembly, grid, on, solved
from cases import CELLS, COMM, dimension, dirichlet, rotation, warp
from dolfinx import fem

import dolfinx_contact_mg as cmg

parallel, slow = pytest.mark.parallel, pytest.mark.slow
EXACT = {"snes_rtol": 1e-12}
young = cmg.Material.from_young


class Stack:
    """Distorted boxes of 0.1 m on top of each other, with these numbers of cells, and turned."""

    def __init__(self, cell, counts, refinements=0, turned=True, gap=0.0, shift=0.0):
        self.dim = dim = dimension(cell)
        self.axes = axes = rotation(dim) if turned else np.eye(dim)
        self.up, step = axes[:, -1], np.append(np.full(dim - 1, shift), 1 + gap)
        parts = [
            grid(cell, n, lambda x, k=k: 0.1 * (warp(x) + k * step) @ axes.T)
            for k, n in enumerate(counts)
        ]
        assembly = Assembly(cell, parts, refinements)
        self.hierarchy = assembly.hierarchy
        self.bottoms, self.tops = (
            [
                assembly.side(
                    k, lambda x, z=0.1 * (k * step[-1] + end): abs(self.up @ x[:dim] - z) < 1e-9
                )
                for k in range(len(counts))
            ]
            for end in (0, 1)
        )
        self.floor = cmg.Contact(self.bottoms[0], obstacle=cmg.Plane(0 * self.up, self.up))


@parallel(cell="hexahedron", degree=1, kind="contact")
@parallel(cell="tetrahedron", degree=2, kind="tie")
@pytest.mark.three_ranks(cell="triangle", degree=2, kind="contact")
@slow(cell="hexahedron", degree=2)
@pytest.mark.parametrize("counts", [(2, 3), (3, 2)])
@pytest.mark.parametrize("kind", ["contact", "tie"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_the_patch_test(cell, degree, kind, counts):
    stack = Stack(cell, counts, refinements=int(dimension(cell) == 2))
    pair = stack.bottoms[1], stack.tops[0]
    joint = {"ties": [pair]} if kind == "tie" else {}
    contacts = [stack.floor] + [cmg.Contact(pair[0], against=pair[1])] * (kind == "contact")
    body = cmg.ElasticBody(
        stack.hierarchy,
        young(2e11, 0.3),
        pressures=[(stack.tops[1], 1e6)],
        contacts=contacts,
        **joint,
    )
    problem = solved(body, degree=degree, petsc_options=EXACT)
    stress = reference.values(problem.stress).reshape(-1, stack.dim, stack.dim)
    assert np.abs(stress + 1e6 * np.outer(stack.up, stack.up)).max() < 1e-8 * 1e6
    assert problem.forces[1] == pytest.approx(1e6 * 0.1 ** (stack.dim - 1) * stack.up, rel=1e-8)
    for side in pair * (kind == "contact"):
        assert on(problem.pressure, side)[1] == pytest.approx(1e6, rel=1e-8)


@parallel
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_forces_and_moments_cancel_where_surfaces_overlap_in_part(cell, degree):
    stack = Stack(cell, (4, 3) if degree == 1 else (3, 2), shift=0.37)
    moves = [
        (stack.bottoms[0], 0 * stack.up),
        (stack.tops[1], 1e-5 * (stack.axes[:, 0] - 2 * stack.up)),
    ]
    sides, results = (stack.bottoms[1], stack.tops[0]), []
    for where, against in (sides, sides[::-1]):
        contact = cmg.Contact(where, against=against, friction=0.3)
        body = cmg.ElasticBody(
            stack.hierarchy, young(2e11, 0.3), displacements=moves, contacts=[contact]
        )
        problem = solved(body, degree=degree, petsc_options=EXACT)
        results.append((problem.force, reference.values(problem.u)))
    assert results[0][0] == pytest.approx(-results[1][0]) and results[0][0] @ stack.up > 0
    assert results[0][1] == pytest.approx(results[1][1], abs=1e-14)
    V = problem.u.function_space
    forces, x = (
        (reference.matrix_of(problem.forms()[0]) @ results[1][1]).reshape(-1, stack.dim),
        reference.points(V),
    )
    upper, lower = (reference.nodes_on(V, side) for side in sides)
    size, both = np.linalg.norm(results[0][0]), np.append(upper, lower)
    assert forces[upper].sum(axis=0) == pytest.approx(results[0][0], abs=1e-8 * size)
    assert forces[both].sum(axis=0) == pytest.approx(0, abs=1e-8 * size)
    assert x[both].T @ forces[both] == pytest.approx(forces[both].T @ x[both], abs=1e-9 * size)


@parallel
@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize("friction", [0.0, 0.3])
def test_five_loose_blocks_carry_their_weight(friction, algebraic):
    stack = Stack("quadrilateral", (3, 4, 2, 5, 3), 3, gap=0.01)
    stack.floor.friction = friction
    pairs = zip(stack.bottoms[1:], stack.tops, strict=False)
    contacts = [stack.floor, *(cmg.Contact(a, against=b, friction=friction) for a, b in pairs)]
    meshes = stack.hierarchy.mesh if algebraic else stack.hierarchy
    problem = solved(
        cmg.ElasticBody(meshes, young(2e11, 0.3), body_force=-8e4 * stack.up, contacts=contacts)
    )
    assert problem.forces == pytest.approx(
        np.outer([5, 4, 3, 2, 1], 800 * stack.up), abs=1e-6 * 800
    )
    assert problem.report.cycles <= 30


@parallel
@pytest.mark.parametrize("friction", [0.0, 0.3])
def test_any_number_of_loose_blocks_is_carried(friction):
    """They have more motions than the statics has rounds."""
    stack = Stack("quadrilateral", (2, 3) * 28, turned=False)
    stack.floor.friction = friction
    pairs = zip(stack.bottoms[1:], stack.tops, strict=False)
    contacts = [stack.floor, *(cmg.Contact(a, against=b, friction=friction) for a, b in pairs)]
    load = [(stack.tops[-1], 1e6)]
    body = cmg.ElasticBody(stack.hierarchy, young(2e11, 0.3), pressures=load, contacts=contacts)
    assert solved(body).forces == pytest.approx(np.outer(np.ones(56), 1e5 * stack.up), abs=1.0)


@parallel
@pytest.mark.parametrize("ratio", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("friction", [0.0, 0.3])
def test_two_sheared_blocks(friction, ratio):
    parts = [grid("quadrilateral", 4, lambda x: x), grid("quadrilateral", 3, lambda x: x - [0, 1])]
    assembly = Assembly("quadrilateral", parts, 5)
    upper, lower = (assembly.side(k, lambda x: abs(x[1]) < 1e-9) for k in (0, 1))
    contact = cmg.Contact(
        upper, against=lower, gap=lambda x: (x[0] - 0.5) ** 2 / 4, friction=friction
    )
    moves = [("ymax", (0.002, -0.01)), ("ymin", (0, 0))]
    material = young({0: 2.6, 1: 2.6 * ratio}, 0.3)
    problem = solved(
        cmg.ElasticBody(assembly.hierarchy, material, displacements=moves, contacts=[contact])
    )
    assert problem.report.cycles <= (20 if friction else 15)
    assert problem.force == pytest.approx(-problem.reaction("ymax"), abs=1e-6 * problem.force[1])
    if friction and ratio == 1:  # These are GetFEM's forces.
        assert problem.force == pytest.approx([-3.739e-4, 7.140e-3], rel=1e-3)


@parallel
@pytest.mark.parametrize("kind", [cmg.LinearProblem, cmg.ContactProblem])
def test_a_scalar_tie_with_a_jump(kind):
    stack = Stack("triangle", (3, 4), 2, turned=False)
    V = fem.functionspace(stack.hierarchy.mesh, ("Lagrange", 1))
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    bcs = [dirichlet(V, stack.bottoms[0], 1.0), dirichlet(V, stack.tops[1], 3.5)]
    tie = cmg.Equality(stack.bottoms[1], 0.5, against=stack.tops[0])
    u = kind(a, None, constraints=[tie], bcs=bcs, hierarchy=stack.hierarchy).solve()
    assert on(u, stack.tops[0])[1] == pytest.approx(2.0) and on(u, stack.bottoms[1])[
        1
    ] == pytest.approx(2.5)


@parallel
@pytest.mark.parametrize("rows", [False, True])
def test_surfaces_that_meet_supports_and_each_other(rows):
    """Three blocks in an L, tied and touching, are squeezed as one in a channel."""
    parts = [
        grid("quadrilateral", (3, 5), lambda x: warp(x) * [1, 2]),
        grid("quadrilateral", 4, lambda x: warp(x) + np.array([1, 0])),
        grid("quadrilateral", 3, lambda x: warp(x) + np.array([1, 1])),
    ]
    assembly = Assembly("quadrilateral", parts, 1)
    upright = [assembly.side(k, lambda x: abs(x[0] - 1) < 1e-9) for k in range(3)]
    level = [assembly.side(k, lambda x: abs(x[1] - 1) < 1e-9) for k in (1, 2)]
    body = cmg.ElasticBody(
        assembly.hierarchy,
        cmg.Material(1.0, 1.5),
        displacements=[
            ("xmin", (0, None)),
            ("xmax", (0, None)),
            ("ymin", (None, 0)),
            ("ymax", (None, -0.02)),
        ],
        contacts=[cmg.Contact(upright[0], against=np.union1d(*upright[1:]))],
        ties=[level],
    )
    size = 2 * assembly.hierarchy.mesh.topology.index_map(0).size_global
    idle = cmg.LinearConstraint(np.eye(int(COMM.rank == 0), size, 31), upper=1.0)
    problem = solved(body, constraints=[idle] * rows, petsc_options=EXACT)
    assert reference.values(problem.stress).reshape(-1, 4) + np.array(
        [0.015, 0, 0, 0.035]
    ) == pytest.approx(0, abs=1e-9)
    assert problem.force == pytest.approx([-0.03, 0], abs=1e-9)
    assert problem.peak_pressure == pytest.approx(0.015)


@parallel
def test_refusals():
    stack = Stack("triangle", (2, 3))

    def body(where, against):
        contacts, supports = [cmg.Contact(where, against=against)], [(stack.tops[1], (0, 0))]
        return cmg.ElasticBody(
            stack.hierarchy, young(1.0, 0.3), displacements=supports, contacts=contacts
        )

    def tied(where, against):
        return cmg.ElasticBody(stack.hierarchy, young(1.0, 0.3), ties=[(where, against)])

    with pytest.raises(ValueError, match=r"share facets.* 'tie 1'"):
        solved(tied(stack.tops[0], stack.tops[0]))
    with pytest.raises(ValueError, match=r"face each other nowhere.* 'tie 1'"):
        solved(tied(stack.bottoms[0], stack.bottoms[1]))
    with pytest.raises(ValueError, match="takes no against"):
        cmg.Contact.everywhere(against=stack.tops[0])
    with pytest.raises(ValueError, match=r"no facet group 'lid'.* 'lid on ymin'"):
        solved(body("lid", "ymin"))
    for kind in (cmg.DualProblem, cmg.LeastSquaresProblem):
        with pytest.raises(ValueError, match="no contact between meshed bodies"):
            kind(body(stack.tops[0], stack.bottoms[1]))
