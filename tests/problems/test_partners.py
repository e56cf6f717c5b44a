"""The right partner and the right normal, at edges, in pockets and through thin walls."""

from contextlib import contextmanager

import numpy as np
import pytest
import reference
from assemblies import Assembly, box, everything, grid, level, on, solved, warnings_of
from cases import CELLS, COMM, dimension, rotation, warp
from dolfinx import fem

import dolfinx_contact_mg as cmg

parallel, slow = pytest.mark.parallel, pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*touches at only")
young, QUAD = cmg.Material.from_young, "quadrilateral"
NO_NODE_AT_THE_FOLD = pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="The tube folds within a cell, unlike its half."
)


def tilted_block(degrees, block, flat, moduli, rigid=False):
    """A block of `block` cells a side is pressed 0.02 into a flat, with its corner first."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    parts = [
        box(QUAD, (4 * flat, flat), (-2.013, -1), (1.987, 0)),
        grid(QUAD, block, lambda x: x @ [[cos, sin], [-sin, cos]]),
    ]
    assembly = Assembly(QUAD, parts)
    under, top = (
        assembly.side(1, lambda x, h=h: abs(x[1] * cos - x[0] * sin - h) < 1e-9) for h in (0, 1)
    )
    floor = assembly.side(0, level(1, 0))
    other = {"obstacle": cmg.Plane((0, 0), (0, 1))} if rigid else {"against": floor}
    body = cmg.ElasticBody(
        assembly.hierarchy,
        young(dict(enumerate(moduli)), 0.3),
        displacements=[("ymin", (0, 0)), (top, (0, -0.02))],
        contacts=[cmg.Contact(under, **other)],
    )
    return solved(body), under, floor


@parallel(degrees=20)
@pytest.mark.parametrize("sizes", [(16, 4), (6, 24)])
@pytest.mark.parametrize("degrees", [1, 5, 20, 45])
def test_a_smooth_flat_pushes_an_edge_as_a_rigid_plane_does(degrees, sizes):
    """The finer flat is the slave."""
    problem, rigid = (tilted_block(degrees, *sizes, (1e4, 1), flag)[0] for flag in (False, True))
    assert abs(problem.force[0]) < 1e-6 * problem.force[1]
    assert problem.force[1] == pytest.approx(rigid.force[1], rel=0.01)


@parallel(degrees=5)
@pytest.mark.parametrize("moduli", [(1e4, 1), (1, 1), (1, 1e3)])
@pytest.mark.parametrize("degrees", [5, 45])
@pytest.mark.parametrize("sizes", [(8, 4), (4, 16)])
def test_an_edge_does_not_sink_in(sizes, degrees, moduli):
    for factor in (1, 3):
        problem, under, floor = tilted_block(degrees, *(factor * n for n in sizes), moduli)
        (x, u), (y, v) = on(problem.u, under), on(problem.u, floor)
        corner, order = np.argmin(x[:, 1]), np.argsort(y[:, 0])
        depth = np.interp(0, y[order, 0], v[order, 1]) - u[corner, 1]
        assert abs(depth) < 0.02 * 0.02 / factor


@parallel(cell="tetrahedron")
@pytest.mark.three_ranks(cell="triangle")
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS[:3])
def test_thin_sheets_pass_the_patch_test_everywhere(cell, degree):
    dim = dimension(cell)
    size, up = np.append([1.0] * (dim - 1), 0.01), np.eye(dim)[-1]
    parts = [
        grid(cell, [n] * (dim - 1) + [1], lambda x, k=k: (warp(x) + k * up) * size)
        for k, n in enumerate((3, 4, 2))
    ]
    assembly, axis = Assembly(cell, parts), "xyz"[dim - 1]
    body = cmg.ElasticBody(
        assembly.hierarchy,
        young(2e11, 0.0),
        displacements=[(f"{axis}min", 0 * up)],
        pressures=[(f"{axis}max", 1e6)],
        contacts=[cmg.Contact.everywhere(friction=0.2)],
    )
    problem = cmg.PrimalProblem(body, degree=degree, petsc_options={"snes_rtol": 1e-12})
    assert not warnings_of(problem)
    stress = reference.values(problem.stress).reshape(-1, dim, dim)
    assert np.abs(stress + 1e6 * np.outer(up, up)).max() < 1e-8 * 1e6
    assert [each.name for each in problem.interfaces] == ["part 0 on part 1", "part 1 on part 2"]
    for each in problem.interfaces:
        assert each.force == pytest.approx(-1e6 * up, abs=1e-2)
        assert [each.normal_force, each.peak_pressure, each.area] == pytest.approx([1e6, 1e6, 1])
    assert not problem.force.any()


def peg_in_a_hole(clearance):
    hole = box(QUAD, 20, (-2, -1), (2, 3), without=lambda x: (abs(x[0]) < 1) & (x[1] > 0))
    return Assembly(QUAD, [hole, box(QUAD, (11, 20), (-0.99, clearance), (0.99, 4))])


@parallel
@pytest.mark.parametrize("clearance", [0.0, 0.5, 1.2])
def test_the_walls_of_a_hole_do_not_hide_its_floor(clearance):
    assembly, forces = peg_in_a_hole(clearance), []
    for peg, hole in ((level(1, clearance), level(1, 0)), (everything, everything)):
        body = cmg.ElasticBody(
            assembly.hierarchy,
            young(1000, 0.0),
            displacements=[("ymin", (0, 0)), ("ymax", (0, -clearance - 0.01))],
            contacts=[cmg.Contact(assembly.side(1, peg), against=assembly.side(0, hole))],
        )
        problem = cmg.PrimalProblem(body)
        assert not warnings_of(problem)
        forces.append(problem.force[1])
    assert forces[0] > 3 and forces[1] == pytest.approx(forces[0], rel=1e-6)


@parallel
def test_a_load_closes_a_distant_gap():
    """Nothing prescribed tells that the beam will reach the block, four facets below its tip."""
    parts = [box(QUAD, (4, 4), (3, -0.6), (4.2, -0.2)), box(QUAD, (80, 2), (0, 0), (4, 0.1))]
    assembly, tips = Assembly(QUAD, parts), []
    for load in (1e-8, 1e-5):
        body = cmg.ElasticBody(
            assembly.hierarchy,
            young(1.0, 0.0),
            displacements=[("xmin", (0, 0)), (assembly.side(0, everything), (0, 0))],
            tractions=[("ymax", (0, -load))],
            contacts=[cmg.Contact.everywhere()],
        )
        problem = solved(body, degree=2)
        tips.append(-reference.values(problem.u)[1::2].min())
        assert len(problem.interfaces) == (load > 1e-7)
    assert tips == pytest.approx([1e-8 * 4**4 * 12e3 / 8, 0.2], rel=2e-3)


@parallel
def test_a_distant_pair_costs_no_cycle_and_shows_its_gap():
    parts = [box(QUAD, 4, (0, 0), (1, 1)), box(QUAD, 3, (0, 1.5), (1, 2))]
    assembly, reports = Assembly(QUAD, parts, 3), []
    lower, upper = assembly.side(0, level(1, 1)), assembly.side(1, level(1, 1.5))
    ball = cmg.Contact("ymin", obstacle=cmg.Sphere((0.5, -1.99), 2.0))
    for contacts in ([ball], [ball, cmg.Contact(lower, against=upper)]):
        supports = [("xmin", (0, 0)), ("xmax", (0, 0))]
        problem = solved(
            cmg.ElasticBody(
                assembly.hierarchy, young(1, 0.3), displacements=supports, contacts=contacts
            )
        )
        reports.append(problem.report.residuals)
    assert reports[1] == pytest.approx(reports[0], rel=1e-6)
    assert on(problem.gap, upper)[1] == pytest.approx(0.5, abs=0.005)


@parallel
@pytest.mark.parametrize("gap", [0.0, 0.3])
def test_whole_skins_touch_a_floor_and_each_other(gap):
    parts = [
        box(QUAD, n, (0, k + (k + 1) * gap), (1, k + 1 + (k + 1) * gap))
        for k, n in enumerate((3, 5, 4))
    ]
    assembly = Assembly(QUAD, parts, 1)
    floor = cmg.Contact(everything, obstacle=cmg.Plane((0, 0), (0, 1)), friction=0.3)
    contacts = [floor, cmg.Contact.everywhere(friction=0.3)]
    body = cmg.ElasticBody(
        assembly.hierarchy, young(2e11, 0.3), body_force=(0, -8e4), contacts=contacts
    )
    problem = cmg.PrimalProblem(body)
    assert not warnings_of(problem)
    loads = [each.normal_force for each in problem.interfaces]
    assert loads == pytest.approx([24e4, 16e4, 8e4], rel=1e-6)


@parallel
def test_a_face_is_in_a_tie_and_in_several_contacts():
    """Three blocks stand on one plate. The stated pair keeps its own friction."""
    parts = [box(QUAD, (20, 3), (0, -1), (6, 0))]
    parts += [box(QUAD, 5, (0.5 + 2 * k, 0), (1.5 + 2 * k, 0.3)) for k in range(3)]
    assembly = Assembly(QUAD, parts)
    skins = [assembly.side(k, everything) for k in range(4)]
    body = cmg.ElasticBody(
        assembly.hierarchy,
        young(1.0, 0.3),
        displacements=[("ymin", (0, 0)), ("ymax", (2e-3, -1e-4))],
        contacts=[
            cmg.Contact.everywhere(friction=0.1),
            cmg.Contact(skins[2], against=skins[0], friction=0.2),
        ],
        ties=[(skins[1], skins[0])],
    )
    problem = cmg.PrimalProblem(body)
    assert not warnings_of(problem)
    found, stated = problem.interfaces
    assert (found.name, stated.name) == ("part 0 on part 3", "contact 2")
    assert [-each.force[0] / each.force[1] for each in (found, stated)] == pytest.approx([0.1, 0.2])
    assert problem.forces[2] - found.force + stated.force == pytest.approx(problem.reaction("ymin"))
    assert -problem.forces[2, 0] > problem.forces[2, 1] > 0


@parallel
@pytest.mark.parametrize("start", [(1, 0), (-1.5, 0.1)])
def test_surfaces_part_and_meet(start):
    parts = [box(QUAD, (16, 8), (0, -1), (2, 0)), box(QUAD, 10, start, np.add(start, 1))]
    assembly = Assembly(QUAD, parts)
    grip = fem.Constant(assembly.hierarchy.mesh, np.zeros(2))
    contact = cmg.Contact(
        assembly.side(1, level(1, start[1])), against=assembly.side(0, level(1, 0))
    )
    supports = [("ymin", (0, 0)), ("ymax", grip)]
    body = cmg.ElasticBody(
        assembly.hierarchy, young(1.0, 0.3), displacements=supports, contacts=[contact]
    )
    problem, forces = cmg.HyperelasticProblem(body), []
    for place in [(0.5, 0.1), (0.5, -0.01), (0.5, 0.1), (2.5, 0.1), (2.5, -0.01)]:
        grip.value = np.subtract(place, start)
        assert not warnings_of(problem)
        forces.append(problem.force[1])
    assert forces[1] > 0.004 and not np.delete(forces, 1).any()


def ring(cell, angle, counts):
    """Return a part of a tube with the radii 0.8 and 1, from its bottom on, in degree 2."""

    def place(x):
        r, turn = 0.8 + 0.2 * x[:, 0], angle * x[:, 1]
        return np.column_stack([r * np.sin(turn), -r * np.cos(turn), *(0.3 * x[:, 2:].T)])

    return Assembly(cell, [grid(cell, counts, place, 2)], degree=2)


@parallel(cell=QUAD, around=28)
@slow(cell="hexahedron")
@slow(friction=0.3)
@pytest.mark.parametrize("friction", [0.0, 0.3])
@pytest.mark.parametrize("cell", [QUAD, "hexahedron"])
@pytest.mark.parametrize("around", [28, pytest.param(29, marks=NO_NODE_AT_THE_FOLD)])
def test_a_tube_crushed_flat_carries_load_as_its_half_does_on_a_plane(cell, friction, around):
    dim, results = dimension(cell), []
    up, flat = np.eye(dim)[1], [(side, (None, None, 0)) for side in ("zmin", "zmax")] * (dim - 2)
    for halves in (2, 1):
        assembly = ring(cell, halves * np.pi / 2, (2, around * halves // 2, 1)[:dim])
        platens = [cmg.Plane(-up, up), cmg.Plane(up, -up)][:halves]
        contacts = [cmg.Contact(everything, obstacle=each) for each in platens]
        supports = [("xmin", (0, None, None)[:dim]), *flat]
        if halves == 2:
            contacts.append(cmg.Contact.everywhere(friction=friction))
        else:
            supports.append(("ymax", (None, 0, None)[:dim]))
            bore = assembly.side(0, lambda x: np.hypot(x[0], x[1]) < 0.81)
            contacts.append(cmg.Contact(bore, obstacle=cmg.Plane(0 * up, -up)))
        body = cmg.ElasticBody(
            assembly.hierarchy, young(5.0, 0.3), displacements=supports, contacts=contacts
        )
        problem = cmg.HyperelasticProblem(body, degree=2)
        for height in (0.8, 0.6, 0.4, 0.3, 0.24, 0.21, 0.19):
            for platen, sign in zip(platens, (-1, 1), strict=False):
                platen.point = sign * height * up
            assert not warnings_of(problem)
            problem.advance()
        results.append([problem.forces[0, 1], problem.interfaces[-1].normal_force])
    assert results[0] == pytest.approx(results[1], rel=0.02) and results[0][1] > results[0][0] / 3


@contextmanager
def meshed(tmp_path, size, dim=3, order=2):
    """Give gmsh's geometry kernel and a path, at which its parts are saved once they are meshed."""
    gmsh, path = pytest.importorskip("gmsh"), COMM.bcast(tmp_path) / "parts.msh"
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh.model.occ, path
    gmsh.model.occ.synchronize()
    for _, solid in gmsh.model.getEntities(dim):
        gmsh.model.addPhysicalGroup(dim, [solid])
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    if COMM.rank == 0:
        gmsh.write(str(path))
    gmsh.finalize()
    COMM.barrier()


@parallel(bore=3.5)
@pytest.mark.parametrize(("bore", "size"), [(3.0, 3.0), (3.5, 2.8), (3.95, 2.6)])
def test_a_coarse_tube_does_not_touch_itself(bore, size, tmp_path):
    """The outlines of the bore's curved facets face the tube's ends, though the facets do not."""
    with meshed(tmp_path, size) as (occ, path):
        occ.cut(*([(3, occ.addCylinder(0, 0, 0, 0, 0, 20, radius))] for radius in (6, bore)))
    supports, contacts = [("zmax", (0, 0, 0))], [cmg.Contact.everywhere()]
    body = cmg.ElasticBody(
        cmg.read_mesh(path), young(2e5, 0.3), displacements=supports, contacts=contacts
    )
    problem = cmg.PrimalProblem(body, degree=2)
    assert not warnings_of(problem)
    assert not problem.interfaces and not reference.values(problem.u).any()


@parallel
def test_a_corner_goes_to_the_patch_that_closes_there():
    """A tipping block stands on a pocket's floor, and presses the wall with its raised heel."""
    pocket = box(QUAD, (9, 9), (-0.5, -0.5), (1.75, 1.75), without=lambda x: (x > 0).all(axis=0))
    forces = []
    for axes in (np.eye(2), rotation(2), -np.eye(2)[::-1]):
        parts = [(cells, x @ axes.T) for cells, x in (pocket, box(QUAD, 5, (0, 0), (1, 1)))]
        assembly = Assembly(QUAD, parts)
        block, outside = (
            assembly.side(1, lambda x, a=axes: a[:, 1] @ x[:2] > 0.99),
            assembly.side(0, everything),
        )

        def push(x, axes=axes):
            along, up = axes.T @ x[:2]
            return 1e-3 * axes @ np.array([2 * up - 0.3, 1.7 - 2 * along])

        body = cmg.ElasticBody(
            assembly.hierarchy,
            young(1.0, 0.0),
            displacements=[(outside, (0, 0)), (block, push)],
            contacts=[cmg.Contact.everywhere()],
        )
        problem = solved(body)
        x, u = (a @ axes for a in on(problem.u, assembly.side(1, everything)))
        assert (x + u).min() > -1e-9
        forces.append(problem.interfaces[0].force @ axes)
    assert (
        np.array(forces) == pytest.approx(np.tile(forces[0], (3, 1)), rel=1e-5)
        and max(forces[0]) < 0
    )


@parallel
@pytest.mark.filterwarnings("ignore:.*stray from a smooth surface")
def test_coarse_fillets_do_not_lift_a_block(tmp_path):
    """One facet turns a whole fillet, and dips less than 0.01 below the sole."""
    with meshed(tmp_path, 1.2) as (occ, path):
        block = occ.addBox(-4, -3, 0, 8, 6, 3)
        (block,) = occ.fillet([block], [tag for _, tag in occ.getEntities(1)], [0.8])
        occ.rotate([block], 0, 0, 0, 0, 0, 1, 0.4)
        occ.addBox(-5.5, -5, -1, 11, 10, 1)
    body = cmg.ElasticBody(
        cmg.read_mesh(path),
        young({1: 2e5, 2: 5e4}, 0.3),
        displacements=[("zmin", (0, 0, 0))],
        pressures=[("zmax", 10.0)],
        contacts=[cmg.Contact.everywhere()],
    )
    assert reference.values(solved(body, degree=2).u)[2::3].max() < 0.01


@parallel
@pytest.mark.parametrize("joint", ["contact", "tie"])
def test_the_mesh_may_move_between_solves(joint):
    assembly = Assembly(QUAD, [box(QUAD, 3, (0, -1), (1, 0)), box(QUAD, 4, (0, 0), (1, 1))])
    upper, lower = (assembly.side(k, level(1, 0)) for k in (1, 0))
    joints = (
        {"ties": [(upper, lower)]}
        if joint == "tie"
        else {"contacts": [cmg.Contact(upper, against=lower)]}
    )
    supports = [("ymin", (0, 0)), ("ymax", (0, -0.01))]
    problem = solved(
        cmg.ElasticBody(assembly.hierarchy, young(1, 0.0), displacements=supports, **joints)
    )
    geometry = assembly.hierarchy.mesh.geometry
    geometry.x[np.unique(geometry.dofmaps[0][assembly.hierarchy.cell_tags.find(1)]), 1] += 0.004
    geometry.x[:, 0] += geometry.x[:, 0] ** 2 * (geometry.x[:, 0] > 0.99)
    problem.solve()
    stress = 0.005 if joint == "tie" else 0.003
    assert reference.values(problem.stress)[3::4] == pytest.approx(-stress, rel=1e-5)
    assert problem.peak_pressure == pytest.approx(stress * (joint == "contact"), rel=1e-5)


@parallel
@pytest.mark.parametrize("kind", [cmg.PrimalProblem, cmg.HyperelasticProblem])
def test_an_edge_meets_a_wall_with_a_steep_curved_flank(kind):
    """Only the round top of the leaning part is named, which the wall sees at a grazing angle."""

    def place(x):
        return np.column_stack(
            [x[:, 0] - 0.3 * (1 - x[:, 1]), x[:, 1] * (1.3 - 0.3 * x[:, 0] ** 2)]
        )

    parts = [grid(QUAD, 5, place), box(QUAD, (3, 19), (1, 0), (1.5, 2))]
    assembly = Assembly(QUAD, parts)
    top, wall = (
        assembly.side(0, lambda x: x[1] > 1.29 - 0.3 * x[0] ** 2),
        assembly.side(1, everything),
    )
    base, forces = assembly.side(0, level(1, 0)), []
    for other in ({"against": wall}, {"obstacle": cmg.Plane((1, 0), (-1, 0))}):
        supports, contacts = [(wall, (0, 0)), (base, (1e-3, 0))], [cmg.Contact(top, **other)]
        body = cmg.ElasticBody(
            assembly.hierarchy, young(1, 0.3), displacements=supports, contacts=contacts
        )
        problem = kind(body)
        assert not warnings_of(problem)
        forces.append(problem.force)
    assert forces[0] == pytest.approx(forces[1], abs=-1e-3 * forces[1][0])


@pytest.mark.filterwarnings("ignore:.*meet as polygons")
@pytest.mark.parametrize("size", [0.8, 1.2])
def test_a_loose_smooth_key_carries_a_torque(size, tmp_path):
    with meshed(tmp_path, size, dim=2, order=1) as (occ, path):
        occ.cut([(2, occ.addDisk(0, 0, 0, 15, 15))], [(2, occ.addRectangle(-4, 11, 0, 8, 9))])
        hollow = [(2, occ.addDisk(0, 0, 0, 15.02, 15.02)), (2, occ.addRectangle(-4, 0, 0, 8, 18.3))]
        occ.cut([(2, occ.addDisk(0, 0, 0, 21, 21))], hollow)
        occ.addRectangle(-3.98, 11, 0, 7.96, 7)
    body = cmg.ElasticBody(
        cmg.read_mesh(path),
        young(210e3, 0.3),
        displacements=[(lambda x: np.hypot(x[0], x[1]) > 20.9, (0, 0))],
        body_force=lambda x: (
            np.exp(-((x[0] ** 2 + x[1] ** 2) / 25)) / 0.125 / np.pi * np.stack([-x[1], x[0]])
        ),
        contacts=[cmg.Contact.everywhere()],
    )
    (problem := cmg.HyperelasticProblem(body)).solve()
    # The torque of 5000 acts on the hub's wall, which reaches from 14.5 to the key's top at 18.
    assert 5000 / 18 < abs(problem.interfaces[-1].force[0]) < 5000 / 14.4
    assert problem.report.linearisations <= 30
