"""XDMF files give the right tags, take any mix of cells, and may be open elsewhere."""

import contextlib

import meshio
import numpy as np
import pytest
from dolfinx import io, mesh
from mesh_files import COMM, WRITERS, block, h5py, middles, on_first, volume

import dolfinx_contact_mg as cmg

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "ignore:.*cells are split"),
    pytest.mark.parallel,
]


@pytest.fixture
def path(tmp_path):
    return COMM.bcast(tmp_path) / "a.xdmf"


def test_integers_are_preferred_to_whole_floats(path):
    x, cells, *_ = block()
    data = {"thickness": [np.ones(32)], "material": [1 + (x[cells, 0].mean(axis=1) > 0.25)]}
    on_first(meshio.write, path, meshio.Mesh(x, [("triangle", cells)], cell_data=data))
    left = middles(cmg.read_mesh(path), 1, cells=True)
    assert len(left) == 8
    assert max(left)[0] < 0.25


@pytest.mark.parametrize("offset", [0, 10])
def test_two_sets_of_tags_do_not_blend(offset, path):
    square = mesh.create_unit_square(COMM, 4, 4)
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    x = mesh.compute_midpoints(square, 2, cells)[:, 0]
    with io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(square)
        for own, values in ("materials", 1 + (x > 0.5)), ("zones", offset + 1 + (x < 0.75)):
            tags = mesh.meshtags(square, 2, cells, values.astype(np.int32))
            tags.name = own
            file.write_meshtags(tags, square.geometry)
    with pytest.warns(UserWarning, match="those of 'materials'"):
        model = cmg.read_mesh(path)
    x = mesh.compute_midpoints(model.mesh, 2, model.cell_tags.indices)[:, 0]
    assert np.array_equal(model.cell_tags.values, 1 + (x > 0.5))
    assert len(middles(model, f"zones.{offset + 1}", cells=True)) == 8


def inline(points, kind, topology, tags):
    def item(values):
        return f'<DataItem DataType="{type(values[0]).__name__}">{" ".join(map(str, values))}'

    return (
        f"<Xdmf><Domain><Grid><Geometry>{item(np.ravel(points) / 1)}</DataItem></Geometry>"
        f'<Topology Type="{kind}">{item(topology)}</DataItem></Topology>'
        f'<Attribute Center="Cell">{item(tags)}</DataItem></Attribute></Grid></Domain></Xdmf>'
    )


CUBE = [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]


def test_a_mixed_topology_in_any_order(path):
    """A cube has a wedge on two sides, a pyramid on top, and a polygon at the bottom."""
    x = [*CUBE, (2, 0, 0), (2, 0, 1), (0.5, 0.5, 2), (-1, 0, 0), (-1, 0, 1)]
    elements = [8, 1, 8, 2, 5, 9, 6, 3, 4, 0, 1, 2, 3, 9, *range(8), 7, 4, 5, 6, 7, 10]
    elements += [8, 0, 3, 11, 4, 7, 12]
    on_first(path.write_text, inline(x, "Mixed", elements, [1, 5, 2, 3, 4]))
    model = cmg.read_mesh(path)
    assert volume(model) == pytest.approx(7 / 3, rel=1e-12)
    assert min(middles(model, 1, cells=True))[0] > 1
    assert max(middles(model, 4, cells=True))[0] < 0
    assert all(z > 1 for *_, z in middles(model, 3, cells=True))
    assert {z for *_, z in middles(model, 5)} == {0}
    for stream, message in (elements[:-1], "incomplete"), ([16, *elements], "16 .*not supported"):
        on_first(path.write_text, inline(x, "Mixed", stream, [1]))
        with pytest.raises(ValueError, match=message):
            cmg.read_mesh(path)


@pytest.mark.parametrize(
    ("kind", "corners", "others", "expected"),
    [
        ("Wedge", "013457", "", 1 / 2),
        ("Wedge_15", "013457", "01 13 30 45 57 74 04 15 37", 1 / 2),
        ("Wedge_18", "013457", "01 13 30 45 57 74 04 15 37 05 17 34", 1 / 2),
        ("Pyramid", "01234", "", 1 / 3),
        ("Pyramid_13", "01234", "01 12 23 30 04 14 24 34", 1 / 3),
    ],
)
def test_wedges_and_pyramids(kind, corners, others, expected, path):
    x = [np.mean([CUBE[int(i)] for i in node], axis=0) for node in [*corners, *others.split()]]
    on_first(path.write_text, inline(x, kind, range(len(x)), [1]))
    assert volume(cmg.read_mesh(path)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("locking", [None, False, True])
def test_the_hdf5_file_may_be_open(locking, path):
    on_first(WRITERS["hdf.xdmf"], path)
    with h5py.File(path.with_suffix(".h5"), "r", locking=locking):
        assert len(middles(cmg.read_mesh(path), 1)) == 4


def test_an_hdf5_file_that_is_being_written_is_refused(path):
    on_first(WRITERS["hdf.xdmf"], path)
    with contextlib.ExitStack() as stack:
        if COMM.rank == 0:
            stack.enter_context(h5py.File(path.with_suffix(".h5"), "r+"))
        with pytest.raises(ValueError, match="open for writing"):
            cmg.read_mesh(path)
