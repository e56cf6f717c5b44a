"""Plain SciPy solves on gathered matrices, which share no code with the package."""

from collections import Counter

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem, la
from dolfinx.fem import petsc
from scipy.sparse.linalg import splu

COMM = MPI.COMM_WORLD


def gather(local):
    return np.concatenate(COMM.allgather(np.asarray(local)))


def gather_matrix(matrix):
    starts, columns, values = matrix.getValuesCSR()
    rows = scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))
    return scipy.sparse.vstack(COMM.allgather(rows), format="csr")


def values(function):
    dofmap = function.function_space.dofmap
    return gather(function.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs])


def points(space):
    x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    return gather(x)[:, : space.mesh.geometry.dim]


def nodes_on(space, facets):
    """Return the global nodes of a Lagrange space on some facets."""
    dim = space.mesh.topology.dim - 1
    space.mesh.topology.create_connectivity(dim, dim + 1)
    local = fem.locate_dofs_topological(space, dim, np.asarray(facets, np.int32))
    return np.unique(gather(space.dofmap.index_map.local_to_global(local)))


def integral(form, **keywords):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form, **keywords)))


def matrix_of(a, **keywords):
    matrix = petsc.assemble_matrix(fem.form(a, **keywords))
    matrix.assemble()
    result = gather_matrix(matrix)
    matrix.destroy()
    return result


def vector_of(L, **keywords):
    result = fem.Function(L.arguments()[0].ufl_function_space())
    fem.assemble_vector(result.x.array, fem.form(L, **keywords))
    result.x.scatter_reverse(la.InsertMode.add)
    return values(result)


def prescribed(space, bcs):
    """Return the Dirichlet values, with NaN at the free dofs."""
    function = fem.Function(space)
    function.x.array[:] = np.nan
    for bc in bcs:
        bc.set(function.x.array)
    return values(function)


def normal_rows(nodes, normals, size):
    """Return B with (B u)_i = normal_i . u(node_i)."""
    dim = np.shape(normals)[-1]
    columns = (nodes[:, None] * dim + np.arange(dim)).ravel()
    entries = np.broadcast_to(normals, (len(nodes), dim)).ravel()
    starts = np.arange(len(nodes) + 1) * dim
    return scipy.sparse.csr_array((entries, columns, starts), (len(nodes), size))


def active_set(A, b, B, g, fixed=None, active=None, noise=1e-11):
    """Solve A u + B^T l = b, B u <= g, l >= 0, l (B u - g) = 0. Return u and l.

    `fixed` holds the Dirichlet values, and NaN elsewhere. A may be a saddle-point matrix. A
    multiplier or an overlap below the share `noise` of the largest has no sign.
    """
    fixed = np.full(len(b), np.nan) if fixed is None else fixed
    free, u = np.isnan(fixed), np.nan_to_num(fixed)
    b, g, A, B = (b - A @ u)[free], g - B @ u, A[free][:, free], B[:, free]
    mobile = abs(B).sum(axis=1) > 1e-9 * abs(B).max()
    active = np.zeros(len(g), bool) if active is None else active & mobile
    scale, seen = abs(A).max() / abs(B).max(), Counter()
    for _ in range(1000):
        rows = scale * B[active]
        system = scipy.sparse.block_array([[A, rows.T], [rows, None]], format="csc")
        rhs, factor = np.concatenate([b, scale * g[active]]), splu(system)
        solution = factor.solve(rhs)
        solution += factor.solve(rhs - system @ solution)
        u[free], multipliers = solution[: len(b)], np.zeros(len(g))
        multipliers[active] = scale * solution[len(b) :]
        reach = B @ u[free]
        wrong = np.where(
            active,
            multipliers < -noise * np.abs(multipliers).max(),
            mobile & (reach - g > noise * np.abs(reach).max()),
        )
        if not wrong.any():
            return u, multipliers
        if seen[active.tobytes()]:  # Changing one row at a time cannot cycle.
            wrong[: np.flatnonzero(wrong)[-1]] = False
        if seen[active.tobytes()] > 1:  # So these signs are rounding errors.
            noise = min(10 * noise, 1e-5)
        seen[active.tobytes()] += 1
        active = active ^ wrong
    raise AssertionError("The reference solve did not converge.")


def contact(a, L, bcs, conditions, active=None, noise=1e-11, pinned=None):
    """Solve under `conditions`, each of facets and a function from points to (normals, gaps).

    Return the solution and the contact force. `pinned` has more Dirichlet values, or NaN.
    """
    space = a.arguments()[0].ufl_function_space()
    A, x, rows, gaps = matrix_of(a), points(space), [], []
    for facets, measure in conditions:
        nodes = nodes_on(space, facets)
        normals, gap = measure(x[nodes])
        rows.append(normal_rows(nodes, normals, A.shape[0]))
        gaps.append(np.broadcast_to(gap, len(nodes)))
    B, g = scipy.sparse.vstack(rows, format="csr"), np.concatenate(gaps)
    b = np.zeros(A.shape[0]) if L is None else vector_of(L)
    fixed = np.fmax(prescribed(space, bcs), np.nan if pinned is None else pinned)
    u, multipliers = active_set(A, b, B, g, fixed, active and active(g), noise)
    return u, -(B.T @ multipliers).reshape(-1, x.shape[1]).sum(axis=0)


def from_sphere(center, radius):
    def measure(x):
        distance = np.linalg.norm(center - x, axis=1)
        return (center - x) / distance[:, None], distance - radius

    return measure


def from_plane(point, normal):
    normal = np.divide(normal, np.linalg.norm(normal))
    return lambda x: (-normal, (x - point) @ normal)


def distance(computed, expected):
    return np.abs(computed - expected).max() / np.abs(expected).max()
