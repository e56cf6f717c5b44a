"""The tree of boxes, against a test of every box."""

import numpy as np
import pytest

from dolfinx_contact_mg.kernels._boxes import BoxTree, tree_order


@pytest.mark.parametrize("count", [0, 1, 2, 37, 256])
def test_a_moving_box_meets_the_same_boxes(count):
    rng = np.random.default_rng(count)
    boxes = rng.random((count, 1, 3)) + 0.1 * rng.random((count, 1, 3)) * [[-1], [1]]
    normals, sweeps = rng.normal(size=(count, 3)), rng.random((50, 11))
    sweeps[:, 3:6] *= 0.1
    sweeps[:, 6:10] -= 0.7
    sweeps[::3, 6] = 0.0
    centres, halves, directions = (sweeps[:, None, k : k + 3] for k in (0, 3, 6))
    with np.errstate(divide="ignore"):
        ends = (np.array([boxes[:, 0] - halves, boxes[:, 1] + halves]) - centres) / directions
    first = np.maximum(ends.min(axis=0).max(axis=2), sweeps[:, [9]])
    last = np.minimum(ends.max(axis=0).min(axis=2), sweeps[:, [10]])
    expected = (first <= last) & (directions[:, 0] @ normals.T < 0.2)
    found = BoxTree(boxes, tree_order(boxes.mean(axis=1)), normals).met_by(sweeps, 0.2)
    assert sorted(zip(*found, strict=True)) == list(zip(*expected.nonzero(), strict=True))
    assert expected.any() or count < 3
