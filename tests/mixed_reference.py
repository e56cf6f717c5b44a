"""The stress-based formulations of a dented box, written again and solved by plain SciPy."""

import basix.ufl
import numpy as np
import reference
import scipy.sparse
import ufl
from cases import BOTTOM, TOP
from dolfinx import fem
from scipy.sparse.linalg import spsolve


def solve(dent, lmbda, weight=None):
    """Return stress and displacement, for mu = 1: by least squares if there is a `weight`."""
    domain, tags, dim = dent.hierarchy.mesh, dent.hierarchy.facet_tags, dent.dim
    cell, degree = domain.basix_cell(), 1 if weight else 2
    parts = [basix.ufl.element("RT", cell, degree)] * dim
    parts.append(basix.ufl.element("Lagrange" if weight else "DG", cell, 1, shape=(dim,)))
    if not weight:
        parts += [basix.ufl.element("Lagrange", cell, 1)] * (2 * dim - 3)
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    w, z = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    (s, u), (t, v) = ((ufl.as_tensor(part[:dim]), part[dim]) for part in (w, z))
    n, ds = ufl.FacetNormal(domain), ufl.ds(domain=domain, subdomain_data=tags)
    gap, share = (
        fem.Function(fem.functionspace(domain, ("Lagrange", degree))),
        1 / (dim + 2 / lmbda),
    )
    gap.interpolate(dent.paraboloid)

    def strain_of(stress):
        return (stress - fem.Constant(domain, share) * ufl.tr(stress) * ufl.Identity(dim)) / 2

    if weight:
        law = [strain_of(a) - ufl.sym(ufl.grad(b)) for a, b in ((s, u), (t, v))]
        a = 2 * (ufl.inner(*law) + 100 * ufl.inner(ufl.div(s), ufl.div(t))) * ufl.dx
        weight = fem.Constant(domain, weight)
        a += (
            weight * (u[dim - 1] * t[dim - 1, dim - 1] + v[dim - 1] * s[dim - 1, dim - 1]) * ds(TOP)
        )
        L = weight * gap * t[dim - 1, dim - 1] * ds(TOP)
    else:
        a = ufl.inner(strain_of(s), t) + ufl.inner(ufl.div(s), v) + ufl.inner(ufl.div(t), u)
        for k, (i, j) in enumerate([(0, 1), (0, 2), (1, 2)][: 2 * dim - 3], dim + 1):
            a += (s[i, j] - s[j, i]) * z[k] + (t[i, j] - t[j, i]) * w[k]
        a *= ufl.dx
        L = gap * t[dim - 1, dim - 1] * ds(TOP) + ufl.dot(dent.lift, t * n) * ds(BOTTOM)

    def on_side(tag, space, values):
        """Return, for each of some values, the rows that give it at the nodes of a side."""
        p, q = ufl.TrialFunction(space), ufl.TestFunction(space)
        mass = reference.matrix_of(p * q * ds(tag))
        kept = np.flatnonzero(mass.diagonal() > 1e-12)
        rows = [reference.matrix_of(value * p * ds(tag)).T.tocsr()[kept] for value in values]
        return [scipy.sparse.csr_array(spsolve(mass[kept][:, kept], r.toarray())) for r in rows]

    broken, equal, known = fem.functionspace(domain, ("DG", degree - 1)), [], []
    for tag in set(range(1, 2 * dim + 1)) - {BOTTOM}:
        rows = on_side(tag, broken, t * n)
        if tag == TOP:
            B = rows.pop()
        equal += rows
    known, g = [np.zeros(rows.shape[0]) for rows in equal], np.zeros(B.shape[0])
    if weight:
        space = gap.function_space
        equal += on_side(BOTTOM, space, v)
        known += [np.full(equal[-1].shape[0], value) for value in dent.lift.value]
        B = scipy.sparse.vstack([B, *on_side(TOP, space, [v[dim - 1]])], format="csr")
        g = np.append(g, reference.values(gap)[reference.nodes_on(space, dent.top)])
    C = scipy.sparse.vstack(equal)
    for matrix in (B, C):
        matrix.data[np.abs(matrix.data) < 1e-10] = 0
        matrix.eliminate_zeros()
    A = scipy.sparse.block_array([[reference.matrix_of(a), C.T], [C, None]], format="csr")
    B.resize(B.shape[0], A.shape[0])
    x = reference.active_set(A, np.concatenate([reference.vector_of(L), *known]), B, g)[0]
    result = fem.Function(W)
    first, last = W.dofmap.index_map.local_range
    result.x.array[: last - first] = x[first:last]
    result.x.scatter_forward()
    return ufl.as_tensor(ufl.split(result)[:dim]), ufl.split(result)[dim]
