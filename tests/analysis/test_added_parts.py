"""A law, a contribution and a condition that the package does not know, run by its analysis."""

import numpy as np
import pytest
import reference
import scipy.sparse
import ufl
from cases import COMM, LEFT, dirichlet, levels, warp
from dolfinx import fem
from rough import Sheared, law_defect

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.analysis._analysis import Analysis
from dolfinx_contact_mg.analysis._primal import PrimalFormulation
from dolfinx_contact_mg.assembly._contribution import Contribution, Forms
from dolfinx_contact_mg.assembly._user_forms import LinearForms
from dolfinx_contact_mg.constraints._condition import Condition
from dolfinx_contact_mg.constraints._rows import Rows
from dolfinx_contact_mg.solid._body import BodyOnMesh
from dolfinx_contact_mg.solid._laws import MaterialLaw, Response
from dolfinx_contact_mg.solid._solid import Solid

pytestmark = pytest.mark.parallel


class StandardSolid(MaterialLaw):
    """A spring beside a Maxwell arm, with nu = 0. `step` is the time step over the arm's time."""

    def __init__(self, spring, arm, step):
        self.state, self.spring, self.arm, self.step = {"viscous": (3, 3)}, spring, arm, step

    def response(self, gradient, old):
        strain = ufl.sym(gradient)
        elastic = ufl.exp(-self.step) * (strain - old["viscous"])
        return Response(self.spring * strain + self.arm * elastic, {"viscous": strain - elastic})


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("quadrilateral", 1)])
def test_a_viscoelastic_block_relaxes_against_a_lid(cell, degree):
    spring, arm, step, strain = 2e6, 5e6, 0.4, 1e-3
    body = cmg.ElasticBody(
        levels(cell, 3, 1, move=lambda x: 0.1 * warp(x)),
        cmg.Material.from_young(spring, 0.0),
        displacements=[("ymin", (0, 0))],
        contacts=[cmg.Contact("ymax", gap=-0.1 * strain, friction=0.3)],
    )
    data = BodyOnMesh(body, degree)
    solid = Solid(data, StandardSolid(spring, arm, step), u := data.unknown(None))
    analysis = Analysis(PrimalFormulation([solid], **data.conditions(u, [])))
    for count in range(1, 5):
        analysis.solve()
        analysis.rollback()  # A solve that is not accepted leaves no trace.
        result, stress = analysis.solve(), strain * (spring + arm * np.exp(-count * step))
        assert result.force[1] == pytest.approx(-0.1 * stress, rel=1e-7)
        assert reference.values(result.stresses.tensor)[3::4] == pytest.approx(-stress, rel=1e-6)
        analysis.commit()


class Inertia(Contribution):
    """Newmark's mean acceleration, for a unit density."""

    def __init__(self, u, step):
        self.u, self.step = u, step
        self.predicted, self.velocity = (fem.Function(u.function_space) for _ in range(2))
        self.acceleration = np.zeros_like(u.x.array)

    def forms(self):
        w, v = ufl.TrialFunction(self.u.function_space), ufl.TestFunction(self.u.function_space)
        scale = 4 / self.step**2
        return Forms(scale * w * v * ufl.dx, scale * self.predicted * v * ufl.dx)

    def commit(self):
        u, velocity, step = self.u.x.array, self.velocity.x.array, self.step
        acceleration = 4 / step**2 * (u - self.predicted.x.array)
        velocity += step / 2 * (self.acceleration + acceleration)
        self.predicted.x.array[:] = u + step * velocity + step**2 / 4 * acceleration
        self.acceleration = acceleration


def test_a_rod_swings_with_its_period():
    """Its lowest mode has the period 4. A stop that it never reaches changes nothing."""
    hierarchy, step = levels("quadrilateral", (4, 2), 1), 0.04
    u = fem.Function(V := fem.functionspace(hierarchy.mesh, ("Lagrange", 2)))
    spring = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    inertia = Inertia(u, step)
    inertia.velocity.interpolate(lambda x: np.sin(np.pi * x[0] / 2))
    inertia.predicted.x.array[:] = step * inertia.velocity.x.array
    bcs = [dirichlet(V, hierarchy.facet_tags.find(LEFT), 0.0)]
    parts = [LinearForms(spring, None), inertia], [cmg.Bounds(lower=-1.0)]
    analysis, means = Analysis(PrimalFormulation(*parts, u=u, bcs=bcs, hierarchy=hierarchy)), []
    while len(means) < 200 and (len(means) < 2 or not means[-2] < 0 < means[-1]):
        analysis.solve()
        analysis.commit()
        means.append(reference.values(u).mean())
    period = step * (len(means) - means[-1] / (means[-1] - means[-2]))
    assert period == pytest.approx(4.0, rel=5e-4)


class FlatEnd(Condition):
    """The nodes on the side x = 1 above the floor move along x by one and the same amount."""

    has_pivots = is_contact = False

    def __init__(self, V):
        x = reference.points(V)
        dofs = 2 * np.flatnonzero((x[:, 0] > 1 - 1e-9) & (x[:, 1] > 0.1) & (x[:, 1] < 0.9))
        units = scipy.sparse.eye_array(x.size, format="csr")
        self.matrix = units[dofs[1:]] - units[dofs[:-1]]

    def linearise(self, at, claims):
        own = self.matrix[COMM.rank :: COMM.size]
        return [Rows(np.zeros(own.shape[0]), np.zeros(own.shape[0]), matrix=own)]


def test_a_new_condition_beside_friction():
    """SciPy is given the shears that were found, and the test checks that they obey the law."""
    model = Sheared(refinements=2, friction=0.3)
    problem = model.problem(end := FlatEnd(model.V), petsc_options={"snes_rtol": 1e-10})
    u, A = reference.values(problem.solve()), reference.matrix_of(model.a)
    nodes, x = reference.nodes_on(model.V, model.bottom), reference.points(model.V)
    shears, count = np.zeros(len(u)), end.matrix.shape[0]
    shears[2 * nodes] = (A @ u)[2 * nodes]
    fixed = np.append(reference.prescribed(model.V, model.bcs), np.full(count, np.nan))
    saddle = scipy.sparse.block_array([[A, end.matrix.T], [end.matrix, None]], format="csr")
    floor = reference.normal_rows(nodes, -model.up, len(fixed))
    load = np.append(shears, np.zeros(count))
    exact = reference.active_set(saddle, load, floor, model.gap(x[nodes].T), fixed)[0]
    assert reference.distance(u, exact[: len(u)]) < 1e-7
    assert (
        law_defect(model, problem, model.bottom, 0.3, more=-end.matrix.T @ exact[len(u) :]) < 1e-6
    )
    assert reference.distance(u, reference.values(model.problem().solve())) > 1e-2
