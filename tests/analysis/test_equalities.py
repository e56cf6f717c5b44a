"""Equality rows beside friction and large deformation, and ties at contact nodes."""

import numpy as np
import pytest
import reference
import scipy.sparse
from cases import BOTTOM, COMM, TIGHT, TOP, dimension, levels, rotation
from dolfinx import fem
from reference import distance, points, values
from rough import Sheared, law_defect
from scipy.spatial import KDTree

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.constraints._pivots import reduce

parallel = pytest.mark.parallel


def dealt(B, limits=0.0):
    limits = np.broadcast_to(limits, B.shape[0])[COMM.rank :: COMM.size]
    return cmg.LinearConstraint(B[COMM.rank :: COMM.size], limits, limits)


def forces_of(problem, rows):
    return COMM.allreduce(-rows.B.T @ problem.multipliers(rows))


def periodic(V, shifts):
    x, units = points(V), scipy.sparse.eye_array(len(points(V)), format="csr")
    blocks = []
    for shift in shifts:
        distances, partners = KDTree(x).query(x + shift)
        near = np.flatnonzero(distances < 1e-9 * np.linalg.norm(shift))
        blocks.append(units[partners[near]] - units[near])
    return scipy.sparse.kron(scipy.sparse.vstack(blocks), np.eye(x.shape[1]), "csr")


@pytest.mark.parametrize("seed", range(5))
def test_pivots_for_random_rows_with_dependent_ones(seed):
    random = np.random.default_rng(seed)
    B = scipy.sparse.random_array((40, 90), density=0.04, rng=random).toarray()
    B = np.vstack([B, random.integers(0, 2, (5, 40)) @ B])
    B = B[B.any(axis=1)] * 10 ** random.uniform(-6, 6)
    rows, combinations, pivots = reduce(scipy.sparse.csr_array(B), np.ones(90), np.arange(90) // 2)
    used = pivots >= 0
    assert used.sum() == np.linalg.matrix_rank(B) and not rows[np.flatnonzero(~used)].nnz
    assert rows.toarray() == pytest.approx(combinations @ B, abs=1e-8)
    assert rows.toarray()[used][:, pivots[used]] == pytest.approx(np.eye(used.sum()))


@parallel(kind="periodic", cell="hexahedron")
@parallel(kind="random", cell="triangle")
@pytest.mark.three_ranks(kind="periodic", cell="triangle")
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
@pytest.mark.parametrize("kind", ["hinge", "mean", "periodic", "random"])
def test_rows_beside_friction_obey_all_laws(kind, cell):
    model = Sheared(cell, 3, 4 - dimension(cell), turned=True, friction=0.3)
    x, dim, random = points(model.V), model.dim, np.random.default_rng(0)
    units, inner = scipy.sparse.eye_array(x.size, format="csr"), abs(x @ model.up - 0.5) < 0.3
    if kind == "periodic":
        model.gap = model.contact.gap = lambda x: (
            0.004 * np.sin(np.pi * model.axes[:, 0] @ x[:dim]) ** 2
        )
        B, limits = periodic(model.V, model.axes.T[:-1]), 0.0
    elif kind == "hinge":
        B, limits = units[dim * inner.argmax() + np.arange(dim)], -0.008 * model.up
    elif kind == "mean":
        B, limits = (
            scipy.sparse.csr_array(np.kron(inner / inner.sum(), model.axes[:, 0])[None]),
            2e-3,
        )
    else:
        dofs = random.choice(np.flatnonzero(np.repeat(inner, dim)), (3, 20))
        B = sum(scipy.sparse.diags_array(random.normal(size=20)) @ units[part] for part in dofs)
        B = scipy.sparse.vstack([B, B[:3] + B[3:6]], format="csr")
        limits = B @ np.tile(-0.005 * model.up, len(x))
    problem = model.problem(rows := dealt(B, limits), petsc_options=TIGHT)
    assert B @ values(problem.solve()) == pytest.approx(limits, abs=1e-12)
    assert law_defect(model, problem, model.bottom, 0.3, more=forces_of(problem, rows)) < 1e-6
    assert problem.force == pytest.approx(problem.forces[0]) and problem.force @ model.up > 0


@parallel(cell="tetrahedron")
@pytest.mark.parametrize("friction", [None, 0.3])
@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("tetrahedron", 1)])
def test_periodic_ties_close_at_the_contact(cell, degree, friction):
    """A turned, graded block in SI units slides as a slice of an endless layer does."""
    dim, size, modulus, sink = dimension(cell), 1e-3, 8e10, 1e-3
    axes = rotation(dim)
    hierarchy = levels(cell, 2, 1, move=lambda x: size * x**2 @ axes.T)
    find, up = hierarchy.facet_tags.find, axes[:, -1]
    floor = cmg.Contact(
        BOTTOM, obstacle=cmg.Plane(0 * up, up), friction=friction, motion=size * axes[:, 0]
    )
    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material(modulus, modulus),
        displacements=[(TOP, -sink * size * up)],
        contacts=[floor],
        ties=[(1, 2), (5, 6)][: dim - 1],
    )
    problem = cmg.PrimalProblem(body, degree=degree, petsc_options=TIGHT)
    V, pressure = problem.solve().function_space, 3 * modulus * sink
    assert abs(periodic(V, size * axes.T[:-1]) @ values(problem.u)).max() < 1e-10 * sink * size
    nodes = reference.nodes_on(problem.pressure.function_space, find(BOTTOM))
    assert values(problem.pressure)[nodes] == pytest.approx(pressure, rel=1e-6)
    exact = pressure * size ** (dim - 1) * (up + (friction or 0) * axes[:, 0])
    assert distance(problem.force, exact) < 1e-7


@parallel
@pytest.mark.parametrize("friction", [None, 0.3])
def test_rows_drive_a_large_deformation_as_a_support_does(friction):
    hierarchy, move = levels("quadrilateral", 4, 1), np.array([0.05, -0.3])
    floor = cmg.Contact("ymin", obstacle=cmg.Plane((0, 0), (0, 1)), friction=friction)

    def body(supports):
        return cmg.ElasticBody(
            hierarchy, cmg.Material(1, 1), displacements=supports, contacts=[floor]
        )

    supported = cmg.HyperelasticProblem(body([("ymax", move)]))
    supported.solve()
    u = fem.Function(supported.u.function_space)
    top = np.flatnonzero(np.repeat(points(u.function_space)[:, 1] > 1 - 1e-9, 2))
    units = scipy.sparse.eye_array(len(values(u)), format="csr")
    problem = cmg.HyperelasticProblem(body([]), u=u, constraints=[dealt(units[top], move[top % 2])])
    assert distance(values(problem.solve()), values(supported.u)) < 1e-6
    assert distance(problem.forces, np.array([supported.force, supported.reaction("ymax")])) < 1e-6


@parallel
def test_an_inequality_stops_a_large_deformation():
    hierarchy = levels("quadrilateral", 4, 1)
    body = cmg.ElasticBody(
        hierarchy, cmg.Material(1, 1), displacements=[("ymin", (0, 0))], body_force=(0, 1)
    )
    bounded = cmg.HyperelasticProblem(body, constraints=[lid := cmg.Bounds(upper=(None, 0.1))])
    u = fem.Function(bounded.solve().function_space)
    heights = scipy.sparse.eye_array(len(values(u)), format="csr")[1::2][COMM.rank :: COMM.size]
    problem = cmg.HyperelasticProblem(
        body, u=u, constraints=[cmg.LinearConstraint(heights, upper=0.1)]
    )
    assert distance(values(problem.solve()), values(bounded.u)) < 1e-6
    assert problem.force[1] == pytest.approx(values(bounded.multipliers(lid)).sum(), rel=1e-6)
    assert problem.force[1] < -0.1


@parallel
def test_refusals():
    model = Sheared(refinements=1, friction=0.3)
    x = points(model.V)
    row = scipy.sparse.eye_array(x.size, format="csr")[[2 * abs(x - 0.5).sum(axis=1).argmin()] * 2]
    with pytest.raises(ValueError, match="contradict"):
        model.problem(dealt(row, np.array([0, 1e-3]))).solve()
    with pytest.raises(ValueError, match="cannot have friction"):
        model.problem(cmg.LinearConstraint(row, upper=1.0)).solve()


@parallel
@pytest.mark.parametrize("gap", [0.0, 1e-5])
def test_a_hinged_lever_with_friction_unloads_to_nothing(gap):
    hierarchy = levels("triangle", (10, 2), 1, move=lambda x: x * [0.1, 0.01])
    weight = fem.Constant(hierarchy.mesh, (0.0, -1e6))
    stop = cmg.Contact(lambda x: (x[0] > 0.0799) & (x[1] < 1e-9), gap=gap, friction=0.3)
    steel = cmg.Material.from_young(210e9, 0.3)
    u = fem.Function(fem.functionspace(hierarchy.mesh, ("Lagrange", 1, (2,))))
    end = points(u.function_space)[:, 0] < 1e-9
    hinge = dealt(scipy.sparse.csr_array(np.kron(end / end.sum(), np.eye(2))))
    body = cmg.ElasticBody(hierarchy, steel, body_force=weight, contacts=[stop])
    problem = cmg.PrimalProblem(body, u=u, constraints=[hinge])
    problem.solve()
    assert problem.forces.sum(axis=0) == pytest.approx([0, 1e3], abs=1e-3)
    problem.advance()
    weight.value[1] = 0.0
    problem.solve()
    assert np.abs(problem.forces).max() < 1e-6


@parallel
def test_rows_that_all_lie_on_one_rank_make_a_block_periodic():
    size = np.array([1e-3, 1e-3, 2.5e-4])
    body = cmg.ElasticBody(
        levels("hexahedron", (4, 4, 2), 0, move=lambda x: x * size),
        cmg.Material.from_young(1e9, 0.3),
        displacements=[("zmax", (0, 0, -2.5e-7))],
        contacts=[cmg.Contact("zmin", obstacle=cmg.Plane((0, 0, 0), (0, 0, 1)))],
    )
    u = fem.Function(fem.functionspace(body.hierarchy.mesh, ("Lagrange", 1, (3,))))
    B = periodic(u.function_space, np.diag(size)[:2])
    rows = cmg.LinearConstraint(B[: B.shape[0] * (COMM.rank == 0)], 0, 0)
    (problem := cmg.PrimalProblem(body, u=u, constraints=[rows])).solve()
    assert problem.force[2] == pytest.approx(0.7 / (1.3 * 0.4), rel=1e-6)
