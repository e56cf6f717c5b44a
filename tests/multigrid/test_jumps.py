"""Jumps on coarser levels, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
from cases import COMM

from dolfinx_contact_mg.algebra._parallel import Layout, gather_all, persistent_comm
from dolfinx_contact_mg.algebra._petsc import from_scipy
from dolfinx_contact_mg.algebra._sparse import Csr
from dolfinx_contact_mg.multigrid.bases._jumps import Jumps

# Of 13 nodes on a line, the even ones are coarse. Each pivot's masters, and the coarse pivots.
CASES = {
    "chain": ({0: {3: 1.0}, 1: {4: 0.4, 11: 0.6}, 4: {8: 0.5, 9: 0.5}, 8: {12: 1.0}}, [0, 2, 4]),
    "coarse cycle": ({0: {9: 1.0}, 8: {1: 1.0}, 4: {12: 1.0}}, [2]),
    "no coarse diagonal": ({2: {1: 1.0, 3: 1.0}, 8: {12: 1.0}}, [4]),
    "no coincident node": ({1: {8: 1.0}, 3: {11: 1.0}}, []),
}


def whole(rows):
    return gather_all(COMM, rows.toarray())


def from_cartesian(jumps, size):
    result = np.eye(size)
    if jumps:
        result[gather_all(COMM, jumps.dofs + jumps.layout.first)] = whole(jumps.rows)
        assert (np.eye(size) + whole(jumps.added())) @ result == pytest.approx(np.eye(size))
    return result


@pytest.mark.parallel(case="chain")
@pytest.mark.three_ranks(case="coarse cycle")
@pytest.mark.parametrize("case", CASES)
def test_the_coarse_space_stays_the_same(case):
    (masters, expected), comm = CASES[case], persistent_comm(COMM)
    rows = np.eye(13)
    for pivot, weights in masters.items():
        rows[pivot, list(weights)] -= list(weights.values())
    plain = np.array([np.interp(np.arange(13) / 2, np.arange(7), unit) for unit in np.eye(7)]).T
    own, coarse = (np.array_split(np.arange(n), comm.size)[comm.rank] for n in (13, 7))
    dofs = np.flatnonzero(np.isin(own, list(masters)))
    jumps = Jumps(Layout(comm, len(own)), dofs, Csr(rows[own[dofs]]))
    prolongation = from_scipy(comm, scipy.sparse.csr_array(plain[own]), len(coarse))
    below, change = jumps.coarsen(prolongation, nested=True)
    pivots = gather_all(COMM, coarse[below.dofs]).tolist() if below else []
    assert pivots == expected and not whole(change)[2 * np.array(pivots, int)].any()
    assert (plain + whole(change)) @ from_cartesian(below, 7) == pytest.approx(
        from_cartesian(jumps, 13) @ plain
    )
