"""The user's own forms of a displacement and a pressure."""

import numpy as np
import pytest
import reference
import scipy.sparse
import ufl
from cases import BOTTOM, LEFT, RIGHT, TOP, dimension, dirichlet, levels, warp
from dolfinx import fem

import dolfinx_contact_mg as cmg

parallel, slow = pytest.mark.parallel, pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*touches at only")


class Pair:
    """A block with a clamped base, under a ball."""

    def __init__(self, cell="triangle", degree=2, depth=0.02):
        self.hierarchy = hierarchy = levels(cell, 3, 4 - (dim := dimension(cell)), move=warp)
        self.V = fem.functionspace(hierarchy.mesh, ("Lagrange", degree, (dim,)))
        self.Q = fem.functionspace(hierarchy.mesh, ("Lagrange", 1) if degree == 2 else ("DG", 0))
        self.W, self.ball = (
            ufl.MixedFunctionSpace(self.V, self.Q),
            ([0.45] * (dim - 1) + [2 - depth], 1.0),
        )
        self.keywords = {
            "constraints": [cmg.Contact(TOP, obstacle=cmg.Sphere(*self.ball))],
            "bcs": [dirichlet(self.V, hierarchy.facets(BOTTOM), np.zeros(dim))],
            "hierarchy": hierarchy,
        }


def herrmann(u, p, v, q, *, bulk=0.0, sign=-1.0, compliance=0.0):
    shear = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + bulk * ufl.div(u) * ufl.div(v)
    return shear, -p * ufl.div(v), sign * q * ufl.div(u), sign * compliance * p * q


@parallel(cell="triangle", name="deviatoric")
@slow(cell="tetrahedron")
@slow(cell="quadrilateral", name="deviatoric")
@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("incompressible", {}),
        ("deviatoric", {"bulk": -2 / 3, "compliance": 1e-3}),
        ("skew and scaled", {"sign": 1e6, "compliance": 1e-3}),
    ],
)
@pytest.mark.parametrize(
    ("cell", "degree"), [("triangle", 2), ("quadrilateral", 1), ("tetrahedron", 2)]
)
def test_linear_forms_match_a_direct_solve(cell, degree, name, terms):
    model = Pair(cell, degree)
    v, q = ufl.TestFunctions(model.W)
    a = sum(herrmann(*ufl.TrialFunctions(model.W), v, q, **terms)) * ufl.dx
    problem = cmg.ContactProblem(a, 0.01 * v[0] * ufl.dx, **model.keywords)
    u, p = map(reference.values, problem.solve())

    kinds = ufl.TrialFunction, ufl.TestFunction
    plain = [kind(space) for kind in kinds for space in (model.V, model.Q)]
    parts = herrmann(*plain, **terms | {"sign": -1.0})
    K, G, H, C = (reference.matrix_of(part * ufl.dx) if part != 0 else None for part in parts)
    A = scipy.sparse.block_array([[K, G], [H, C]], format="csr")
    load = np.append(reference.vector_of(0.01 * plain[2][0] * ufl.dx), 0 * p)
    fixed = np.append(reference.prescribed(model.V, model.keywords["bcs"]), np.nan * p)
    nodes = reference.nodes_on(model.V, model.hierarchy.facets(TOP))
    normals, gaps = reference.from_sphere(*map(np.array, model.ball))(
        reference.points(model.V)[nodes]
    )
    rows = reference.normal_rows(nodes, normals, len(load))
    exact, forces = reference.active_set(A, load, rows, gaps, fixed)
    assert reference.distance(u, exact[: len(u)]) < 1e-5
    assert reference.distance(p, exact[len(u) :]) < 1e-4
    assert reference.distance(problem.force, -forces @ normals) < 1e-5
    balance = problem.reaction(BOTTOM) + problem.force + 0.01 * np.eye(len(problem.force))[0]
    assert np.abs(balance).max() < 1e-6 * np.abs(problem.force).max()
    assert degree == 1 or problem.report.cycles <= 50


@parallel(form="residual")
@slow(form="list")
@pytest.mark.parametrize("form", ["energy", "residual", "list"])
def test_nonlinear_forms_squeeze_a_block(form, tmp_path):
    model = Pair()
    u, p, (v, q) = fem.Function(model.V), fem.Function(model.Q), ufl.TestFunctions(model.W)
    if form == "list":
        v, q = ufl.TestFunction(model.V), ufl.TestFunction(model.Q)
    F, dx = ufl.Identity(2) + ufl.grad(u), ufl.dx(degree=4)
    J = ufl.det(F)
    rows = [ufl.inner(F - p * ufl.inv(F).T, ufl.grad(v)) * dx, q * (J - 1) * dx]
    energy = (J ** (-2 / 3) * (ufl.inner(F, F) + 1) / 2 - p * (J - 1)) * dx
    problem = cmg.NonlinearContactProblem(
        {"energy": energy, "list": rows}.get(form) or rows[0] + rows[1],
        [u, p],
        constraints=[cmg.Contact(TOP, obstacle=cmg.Plane((0, 0.8), (0, -1)))],
        bcs=[
            dirichlet(model.V, model.hierarchy.facets(k), 0.0, a)
            for a, k in enumerate((LEFT, BOTTOM))
        ],
        hierarchy=model.hierarchy,
    )
    assert problem.solve() == [u, p] and problem.report.linearisations <= 8
    assert problem.force[1] == pytest.approx(0.8 - 0.8**-3, rel=1e-7)
    problem.write(reference.COMM.bcast(tmp_path) / "block.xdmf")


@parallel
@pytest.mark.parametrize("pinned", [False, True])
def test_an_enclosed_pressure_has_zero_mean_or_its_given_value(pinned):
    model = Pair()
    v, q = ufl.TestFunctions(model.W)
    a = sum(herrmann(*ufl.TrialFunctions(model.W), v, q)) * ufl.dx
    sides = [model.hierarchy.facets(k) for k in (LEFT, RIGHT, BOTTOM, TOP)]
    bcs = [dirichlet(model.V, side, np.zeros(2)) for side in sides]
    bcs += [dirichlet(model.Q, sides[3], 3.0)] * pinned
    p = cmg.ContactProblem(a, -v[1] * ufl.dx, bcs=bcs, hierarchy=model.hierarchy).solve()[1]
    exact = (4.0 if pinned else 0.5) - reference.points(model.Q)[:, 1]
    assert reference.values(p) == pytest.approx(exact, abs=1e-5)


@parallel
def test_a_penalty_on_the_volume_converges():
    model, forces = Pair("quadrilateral", 2, depth=0.15), []
    u, bulk = fem.Function(model.V), fem.Constant(model.V.mesh, 1.0)
    F = ufl.Identity(2) + ufl.grad(u)
    energy = (ufl.inner(F, F) / 2 - ufl.ln(ufl.det(F))) * ufl.dx(degree=4)
    energy += bulk / 2 * (ufl.det(F) - 1) ** 2 * ufl.dx(degree=2)
    for bulk.value in (1e3, 1e5):
        u.x.array[:] = 0
        (problem := cmg.NonlinearContactProblem(energy, u, **model.keywords)).solve()
        assert problem.report.linearisations <= 20
        forces.append(problem.force[1])
    assert forces[1] == pytest.approx(forces[0], rel=0.01)


def test_refusals():
    model = Pair()
    u, p = fem.Function(model.V), fem.Function(model.Q)
    shear = ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx
    for energy, unknowns, cause in [
        (shear - p * ufl.div(u) * ufl.dx, [p, u], "a displacement and a scalar pressure"),
        (shear, [u, p], "of the displacement and the pressure"),
        (shear - p**2 * ufl.dx, [u, p], "does not contain the displacement"),
        (shear + p * (p - ufl.div(u)) * ufl.dx, [u, p], "must be a pressure"),
    ]:
        with pytest.raises(ValueError, match=cause):
            cmg.NonlinearContactProblem(energy, unknowns, **model.keywords).solve()
