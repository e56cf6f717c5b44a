"""Models with friction, and a check of its law from a residual that the test assembles."""

import numpy as np
import reference
from cases import BOTTOM, TOP, dimension, dirichlet, elasticity, levels, rotation

import dolfinx_contact_mg as cmg


class Sheared:
    """A unit box whose top is pushed down and sideways, onto a paraboloid. It may be `turned`."""

    def __init__(self, cell="quadrilateral", n=4, refinements=3, degree=1, turned=False, **law):
        self.dim = dim = dimension(cell)
        self.axes = rotation(dim) if turned else np.eye(dim)
        self.hierarchy = levels(cell, n, refinements, move=lambda x: x @ self.axes.T)
        self.up, tags = self.axes[:, -1], self.hierarchy.facet_tags
        self.V, self.a, self.L = elasticity(self.hierarchy.mesh, degree)
        self.top = 0.002 * self.axes[:, 0] - 0.01 * self.up
        self.bottom, self.bcs = tags.find(BOTTOM), [dirichlet(self.V, tags.find(TOP), self.top)]
        self.contact = cmg.Contact(self.bottom, gap=self.gap, normal=-self.up, **law)

    def gap(self, x):
        return (((self.axes.T @ x[: self.dim])[:-1] - 0.5) ** 2).sum(axis=0) / 4

    def problem(self, *more, **keywords):
        keywords = {"bcs": self.bcs, "hierarchy": self.hierarchy} | keywords
        return cmg.ContactProblem(self.a, self.L, constraints=[self.contact, *more], **keywords)

    def defect(self, problem, friction, limit=np.inf, before=0.0):
        return law_defect(self, problem, self.bottom, friction, limit, before)


def law_defect(model, problem, facets, friction, limit=np.inf, before=0.0, more=0.0):
    """Return how far the forces are from the laws of contact and friction, over the largest.

    `friction` is a number, a function of x or None, and `before` the displacement of zero slip.
    `more` are the nodal forces of other constraints.
    """
    A, u = reference.matrix_of(model.a), reference.values(problem.u)
    free = np.isnan(reference.prescribed(model.V, model.bcs)).reshape(-1, model.dim)
    forces = (A @ u - reference.vector_of(model.L) - more).reshape(free.shape) * free
    nodes, x, up = reference.nodes_on(model.V, facets), reference.points(model.V), model.up
    nodes = nodes[free[nodes].any(axis=1)]
    stiffness = A.diagonal().reshape(free.shape).max(axis=1)[nodes]
    slip = (u - before).reshape(free.shape)[nodes] * free[nodes]
    gap = model.gap(x[nodes].T) + u.reshape(free.shape)[nodes] @ up
    normal = forces[nodes] @ up
    shear, slip = forces[nodes] - np.outer(normal, up), slip - np.outer(slip @ up, up)
    friction = friction(x[nodes].T) if callable(friction) else friction
    bound = limit if friction is None else np.minimum(friction * np.maximum(normal, 0), limit)
    trial = shear - stiffness[:, None] * slip
    lengths = np.maximum(np.linalg.norm(trial, axis=1), 1e-300)
    forces[nodes] = shear - trial * np.minimum(1, bound / lengths)[:, None]
    worst = max(np.abs(forces).max(), np.abs(np.minimum(normal, stiffness * gap)).max())
    return worst / normal.max()
