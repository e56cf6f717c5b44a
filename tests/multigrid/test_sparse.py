"""Products of rows with global columns."""

import numpy as np
import pytest
import scipy.sparse

from dolfinx_contact_mg.algebra._sparse import combine


@pytest.mark.parametrize("density", [0.0, 0.05, 0.5])
def test_a_product_needs_no_memory_for_the_columns_of_other_ranks(density):
    random = np.random.default_rng(0)
    weights, rows = (random.normal(size=(6, n)) * (random.random((6, n)) < density) for n in (6, 9))
    narrow, stride = scipy.sparse.csr_array(rows), 2**50
    arrays = narrow.data, narrow.indices.astype(np.int64) * stride, narrow.indptr
    wide = combine(scipy.sparse.csr_array(weights), scipy.sparse.csr_array(arrays, (6, 9 * stride)))
    total = wide + wide
    found = scipy.sparse.csr_array((total.data, total.indices // stride, total.indptr), (6, 9))
    np.testing.assert_allclose(found.toarray(), 2 * weights @ rows, atol=1e-14)
