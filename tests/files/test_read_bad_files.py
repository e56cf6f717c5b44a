"""A bad file loads or raises ValueError, on all ranks, and reaches no file that it should not."""

import re

import numpy as np
import pytest
from mesh_files import COMM, WRITERS, h5py, on_first

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.hierarchy import _hierarchy

INCLUDE = '<xi:include xmlns:xi="http://www.w3.org/2001/XInclude" href="other.xdmf"/></Domain>'
CHANGES = [
    ("text_4.msh", r"\$EndElements", "", r"has no \$EndElements.*truncated"),
    ("text_4.msh", r"(?s)\$Elements.*", "", "has no cells"),
    ("text_4.msh", r"4\.1 0", "5.0 0", "Version 5"),
    ("text_4.msh", r"0\.25 ", "0,25 ", "'0,25' in place of a number"),
    ("text_2.msh", r"(?s).*", "Point(1) = {0, 0, 0};", r"no \$MeshFormat"),
    ("inline.xdmf", "<Xdmf", '<!DOCTYPE Xdmf [<!ENTITY a "b">]><Xdmf', "XML entities"),
    ("inline.xdmf", "</Domain>", INCLUDE, "includes another file"),
    ("inline.xdmf", "</Domain>", "", "not valid XML"),
    ("hdf.xdmf", "hdf.h5", "../hdf.h5", "outside its folder"),
    ("hdf.xdmf", "hdf.h5", "gone.h5", "'gone.h5', which is missing"),
    ("flat.INP", r"\*MAT", "*INCLUDE, INPUT=flat.INP\n*MAT", "loop"),
    ("flat.INP", r"\*MAT", "*INCLUDE, INPUT=../a.inp\n*MAT", "outside its folder"),
    ("flat.INP", r"\*MAT", "*ELEMENT, TYPE=CPE3\n50, 1, 2, 2\n*MAT", "no volume"),
    ("flat.INP", r"\*MAT", "*ELEMENT, TYPE=CPE3\n50, 1, 7, 99\n*MAT", "Three cells"),
    ("flat.INP", r"\*MAT", "*ELEMENT, TYPE=CPE3\n50, 1, 2, 98\n*MAT", "node 98"),
    ("flat.INP", r"\*MAT", "*NGEN\n1, 5\n*MAT", "NGEN"),
    ("flat.INP", "1.0, 1.0, 0.0", "1.0, 1.0, 0.5", "shells are not supported"),
    ("placed.inp", r"(?s)\*End Part.*", "", "no .END PART"),
]


@pytest.fixture
def folder(tmp_path):
    return COMM.bcast(tmp_path)


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "old", "new", "message"), CHANGES)
def test_the_message_names_the_file_and_the_cause(name, old, new, message, folder):
    on_first(WRITERS[name], path := folder / name)
    on_first(lambda: path.write_text(re.sub(old, new, path.read_text("utf-8"), count=1), "utf-8"))
    with pytest.raises(ValueError, match=f"Cannot read .*{name}: .*{message}"):
        cmg.read_mesh(path)


def test_links_in_hdf5_are_not_followed(folder):
    def link():
        WRITERS["hdf.xdmf"](folder / "a.xdmf")
        with h5py.File(folder / "a.h5", "a") as file:
            del file["data0"]
            file["data0"] = h5py.ExternalLink("b.h5", "data0")

    on_first(link)
    with pytest.raises(ValueError, match="is a link"):
        cmg.read_mesh(folder / "a.xdmf")


@pytest.mark.parallel
def test_bad_arguments(folder, monkeypatch):
    on_first(WRITERS["flat.INP"], path := folder / "a.inp")
    on_first((folder / "a.stl").write_text, "solid")
    monkeypatch.setattr(_hierarchy, "refine", None)
    monkeypatch.setattr(_hierarchy, "memory_per_rank", lambda comm: 1e6)
    for paths, refinements, message in [
        (folder / "b.inp", 0, "no such file"),
        (folder / "a.stl", 0, "suffix"),
        ([], 0, "list of paths"),
        ([path, path], 0, "Rename"),
        (path, -1, "refinements must be"),
        (path, 40, r"a\.inp.*overflow"),
        (path, 6, r"a\.inp.*memory"),
    ]:
        with pytest.raises(ValueError, match=message):
            cmg.read_mesh(paths, refinements=refinements)


WORDS = [b"", b"0", b"-1", b"7", b"nan", b"1e400", b"9" * 12, b"9" * 30, b"\n", b"*", b"$", b"\xff"]


def damage(data, random):
    start = random.integers(len(data))
    end = start + random.integers(1, 40)
    match random.integers(5):
        case 0:
            return data[:start]
        case 1:
            return data[:start] + data[end:]
        case 2:
            return data[:end] + data[start:]
        case 3:
            return data[:start] + random.bytes(1) + data[start + 1 :]
    words = list(re.finditer(rb"[\w.]+", data))
    word = words[random.integers(len(words))]
    return data[: word.start()] + WORDS[random.integers(len(WORDS))] + data[word.end() :]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parallel
@pytest.mark.slow(trials=2000)
@pytest.mark.parametrize("trials", [100, 2000])
@pytest.mark.parametrize("name", WRITERS)
def test_damaged_files_load_or_are_refused(name, trials, folder):
    on_first(WRITERS[name], path := folder / name)
    data, random, refused = path.read_bytes(), np.random.default_rng(trials), 0
    for _ in range(trials // COMM.size**2):
        on_first(path.write_bytes, damage(data, random))
        try:
            assert np.isfinite(cmg.read_mesh(path).mesh.geometry.x).all()
        except ValueError as error:
            assert name in str(error)
            refused += 1
    assert refused


def test_a_cell_that_is_folded_near_a_corner_gets_a_warning(tmp_path):
    """A middle node beyond the quarter point turns det J at the nearer corner."""
    path = COMM.bcast(tmp_path) / "folded.inp"
    nodes = "1,0,0\n2,1,0\n3,0,1\n4,0.12,0\n5,0.5,0.5\n6,0,0.5\n"
    if COMM.rank == 0:
        path.write_text(f"*NODE\n{nodes}*ELEMENT, TYPE=CPE6\n1,1,2,3,4,5,6\n")
    with pytest.warns(UserWarning, match="folded over in part"):
        cmg.read_mesh(path)
