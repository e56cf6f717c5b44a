"""Hard models, and a direct solve of each."""

from dataclasses import dataclass

import numpy as np
import reference
import ufl
from cases import BOTTOM, FRONT, LEFT, TOP, box, dimension, dirichlet, rotation
from dolfinx import fem
from rough import law_defect

import dolfinx_contact_mg as cmg

# No check allows more for rounding, however ill-conditioned the model is.
MOST_ROUNDING = 1e-2


@dataclass
class Model:
    """A box over a round punch. Its top is `pressed` down or `loaded`, or it `sags` from one end.

    Its cells grow by the factor `grading` along each axis, and a layer is `contrast` times as stiff
    as the rest. `length` and `young` are its units.
    """

    cell: str = "triangle"
    cells: tuple = (4, 4)
    refinements: int = 3
    degree: int = 1
    sides: tuple = (1, 1)
    grading: float = 1.0
    contrast: float = 1.0
    nu: float = 0.3
    support: str = "pressed"
    length: float = 1.0
    young: float = 1.0
    turned: bool = False
    levels: str = "nested"

    def __post_init__(self):
        self.dim = dim = dimension(self.cell)
        self.size = self.length * np.array(self.sides, float)
        self.axes = rotation(dim) if self.turned else np.eye(dim)
        self.up, self.sink = self.axes[:, -1], 0.01 * self.size.min()
        coarse, tags = box(self.cell, self.cells, self.move)
        self.hierarchy = cmg.MeshHierarchy.uniform(coarse, self.refinements, facet_tags=tags)
        self.tags, mesh = self.hierarchy.facet_tags, self.hierarchy.mesh
        if self.levels == "unrelated":
            other = box(self.cell, np.add(self.cells, 1), self.move)[0]
            self.hierarchy = cmg.MeshHierarchy([other, mesh])
        self.V = V = fem.functionspace(mesh, ("Lagrange", self.degree, (dim,)))
        young = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        young.interpolate(
            lambda x: self.young * np.where(abs(self.local(x)[-1] - 0.55) < 0.15, self.contrast, 1)
        )
        u, v, nu = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(mesh, self.nu)
        density = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))
        self.a = young / (1 + nu) * (density + nu / (1 - 2 * nu) * ufl.div(u) * ufl.div(v)) * ufl.dx
        modulus = self.young * min(self.contrast, 1)
        weight = modulus * self.sink / self.size[-1] ** 2 * (self.support == "loaded") / 10
        if self.support == "sags":
            weight = 20 * modulus * self.sink * self.size[-1] ** 2 / self.size[0] ** 4
        self.L = ufl.inner(fem.Constant(mesh, -weight * self.up), v) * ufl.dx
        self.bcs = [dirichlet(V, self.tags.find(TOP), -self.sink * self.up)]
        if self.support == "sags":
            self.bcs = [dirichlet(V, self.tags.find(LEFT), np.zeros(dim))]
        elif self.support == "loaded":
            self.bcs = [
                dirichlet(V, self.tags.find((TOP, FRONT)[k]), 0.0, k) for k in range(dim - 1)
            ]

    def move(self, x):
        growth = np.log(self.grading)
        return (np.expm1(growth * x) / np.expm1(growth) if growth else x) * self.size @ self.axes.T

    def local(self, x):
        return self.axes.T @ x[: self.dim] / self.size[:, None]

    def gap(self, x):
        round_ = 4 * ((self.local(x)[:-1] - 0.3) ** 2).sum(axis=0)
        return self.sink * (1 + 0 * round_ if self.support == "sags" else round_)

    def problem(self, *constraints, friction=None, **options):
        contact = cmg.Contact(
            self.tags.find(BOTTOM), gap=self.gap, normal=-self.up, friction=friction
        )
        return cmg.ContactProblem(
            self.a,
            self.L,
            constraints=[contact, *constraints],
            bcs=self.bcs,
            hierarchy=None if self.levels == "algebraic" else self.hierarchy,
            petsc_options=options,
        )

    def as_rows(self):
        """Return a row that never binds, and so makes the solver treat the contact as rows."""
        size = self.V.dofmap.index_map.size_global * self.dim
        rows = np.eye(int(reference.COMM.rank == 0), size, size // 2)
        return cmg.LinearConstraint(rows, upper=1e3 * self.size.max())

    def check(self, problem):
        """Compare with SciPy: within 1e-5, or as near as two roundings of the form come.

        A loose body on so few nodes that it may tilt has many solutions, so SciPy's is given our
        tilt. Any force that this takes is missing from the contact's, and shows there.
        """
        conditions = [(self.tags.find(BOTTOM), lambda x: (-self.up, self.gap(x.T)))]
        u = reference.values(problem.u).reshape(-1, self.dim)
        nodes = reference.nodes_on(self.V, self.tags.find(BOTTOM))
        reach = -u[nodes] @ self.up
        touching = self.gap(reference.points(self.V)[nodes].T) - reach < 1e-10 * self.sink
        if tilts := self.support == "loaded" and touching.sum() <= self.dim:
            self.check_balance(problem)
        pinned = np.full(u.shape, np.nan)
        for axis in range(self.dim - 1 if tilts else 0):
            far = np.eye(self.dim)[axis] * 2 - 1 + 2 * np.eye(self.dim)[-1]
            corner = (far @ self.local(reference.points(self.V).T)).argmax()
            pinned[corner, -1] = u[corner, -1]

        def errors(factor):
            scale = fem.Constant(self.V.mesh, factor)
            # The nodes that touch in our answer are only SciPy's first guess.
            u, force = reference.contact(
                scale * self.a,
                scale * self.L,
                self.bcs,
                conditions,
                lambda _: touching,
                1e-7,
                pinned.ravel(),
            )
            return u, force / factor

        exact, computed = errors(1.0), (reference.values(problem.u), problem.forces[0])
        if not (exact[1].any() or computed[1].any()):  # Nothing touches.
            exact = exact[:1]
        found = max(map(reference.distance, computed, exact))
        if found > 1e-5:
            rounding = max(max(map(reference.distance, errors(f), exact)) for f in (0.7, 1.3))
            if 10 * rounding > MOST_ROUNDING:  # SciPy cannot judge, so the laws of contact do.
                found, rounding = law_defect(self, problem, self.tags.find(BOTTOM), 0.0), np.inf
            assert found < min(10 * rounding, MOST_ROUNDING), (found, rounding)
        return found

    def force_rounding(self, problem):
        """Return the share of the force that the rounding of a stiff part's forces may be."""
        A, u = reference.matrix_of(self.a), reference.values(problem.u)
        share = 1e-14 * (abs(A) @ np.abs(u)).max() / np.linalg.norm(problem.force) * len(u) ** 0.5
        return min(share, MOST_ROUNDING)

    def check_balance(self, problem):
        """Check a body that balances on one node. It may tilt, so its solution is not unique."""
        assert self.support == "loaded"
        rounding = self.force_rounding(problem)
        weight = -reference.vector_of(self.L).reshape(-1, self.dim).sum(axis=0)
        assert reference.distance(problem.force, weight) < 1e-5 + rounding
        assert law_defect(self, problem, self.tags.find(BOTTOM), 0.0) < 1e-5 + rounding


def random_model(seed):
    random = np.random.default_rng(seed)
    cell = random.choice(
        ["triangle", "quadrilateral", "tetrahedron", "hexahedron"], p=[0.4, 0.3, 0.15, 0.15]
    )
    dim, support = dimension(cell), str(random.choice(["pressed", "loaded", "sags"]))
    degree = int(random.integers(1, 3))

    def sometimes(low, high):
        return 10 ** random.uniform(low, high) if random.random() < 0.5 else 1.0

    sides = [sometimes(0, 2), *[sometimes(0, 1)] * (dim - 2), 1.0]
    return Model(
        str(cell),
        tuple(random.integers(3, 6, 2)) if dim == 2 else (2, 2, 2),
        (4 if dim == 2 else 3) - degree,
        degree,
        tuple(sides[::-1] if support == "pressed" and random.random() < 0.2 else sides),
        sometimes(0, 2.6),
        sometimes(-8, 8),
        0.5 - 0.2 * sometimes(-3.3, 0.3),
        support,
        10 ** random.uniform(-6, 3),
        10 ** random.uniform(-3, 11),
        support != "loaded" and random.random() < 0.5,
        str(random.choice(["nested", "nested", "unrelated", "algebraic"])),
    )
