"""`write` and `plot` replace their own files and no others, and only when they succeed."""

import os
import shutil
from itertools import count
from xml.etree import ElementTree

import dolfinx
import meshio
import numpy as np
import pytest
from cases import COMM
from dolfinx import fem, io, mesh
from result_files import check, pieces, squeezed

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.files.output import _replacing

SUFFIXES = [".xdmf", ".pvd"] + [".bp"] * dolfinx.has_adios2


@pytest.fixture
def folder(tmp_path):
    return COMM.bcast(tmp_path)


@pytest.fixture
def problem():
    return squeezed()[0]


def once(work, *arguments):
    COMM.Barrier()
    return COMM.bcast(work(*arguments) if COMM.rank == 0 else None)


def contents(folder):
    """Return the bytes of all files, and None for the folders."""

    def read():
        files = {str(file.relative_to(folder)): file for file in folder.rglob("*")}
        return {name: f.read_bytes() if f.is_file() else None for name, f in files.items()}

    return once(read)


def refused(call, path, *arguments):
    before = contents(path.parent)
    with pytest.raises(ValueError, match="no earlier call with this path made it"):
        call(path, *arguments)
    assert contents(path.parent) == before


def users_file(path):
    """Write a mesh as a user would, with DOLFINx."""
    square = mesh.create_unit_square(COMM, 3, 3)
    if path.suffix == ".bp":
        with io.VTXWriter(COMM, path, square, "BP4") as file:
            file.write(0.0)
    else:
        with (io.XDMFFile if path.suffix == ".xdmf" else io.VTKFile)(COMM, path, "w") as file:
            file.write_mesh(square)


def check_step(path, strain=0.01):
    """Check an .xdmf file, or the first step of a .pvd file."""
    for read in pieces(path) if path.suffix.lower() == ".pvd" else [meshio.read(path)]:
        check(read.points, read.point_data, 2, strain)
    COMM.Barrier()


@pytest.mark.parallel
def test_files_of_the_same_stem_stay(problem, folder):
    for name in ("part.step", "part_.step", "part.vtu", "part.tmp", "part_step0007.h5"):
        once((folder / name).write_text, name)
    before = contents(folder)
    for suffix in SUFFIXES:
        for t in (None, 0, 1, None):
            problem.write(folder / f"part{suffix}", t)
    assert before.items() <= contents(folder).items()
    assert not list(folder.glob(".*"))


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_mesh_is_not_overwritten(problem, folder, suffix):
    path = folder / f"part{suffix}"
    for _ in range(2):  # The second time, the mesh has replaced our results.
        users_file(path)
        refused(problem.write, path)
        refused(problem.write, path, 0.0)
        once(shutil.rmtree, folder)
        problem.write(path)


@pytest.mark.parallel
def test_the_data_of_a_mesh_are_not_overwritten(problem, folder):
    triangle = meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])])
    once(triangle.write, folder / "a.xdmf")
    refused(problem.write, folder / "a.xdmf")
    problem.write(folder / "b.xdmf")
    once(triangle.write, folder / "b.xmf")  # It takes over b.h5.
    refused(problem.write, folder / "b.xdmf")
    once((folder / "c__p0_000000.vtu").write_text, "mine")
    refused(problem.write, folder / "c.pvd")


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
def test_a_copy_of_the_index_keeps_its_data(folder, suffix):
    (problem, lid), path, copy = squeezed(), folder / f"a{suffix}", folder / f"kept{suffix}"
    problem.write(path)
    once(shutil.copy, path, copy)
    lid.point = (0, 0.98)
    problem.solve()
    problem.write(path)
    check_step(copy)
    once(shutil.copy, path, backup := folder / f"a{suffix}.bak")
    squeezed()[0].write(path)
    check_step(once(shutil.copy, backup, folder / f"restored{suffix}"), 0.02)
    problem.write(path)
    check_step(path, 0.02)
    refused(problem.write, copy)


@pytest.mark.three_ranks
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_rerun_replaces_its_results_and_their_stale_steps(problem, folder, suffix):
    path, again = folder / f"a{suffix}", squeezed()[0]
    problem.write(path, 0)
    first = set(contents(folder))
    for t in (1, 2):
        problem.write(path, t)
    again.write(path, 2)
    assert set(contents(folder)) == first
    problem.write(path, 1)
    assert set(contents(folder)) == first


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_another_problem_continues_a_series(folder, suffix):
    path = folder / f"a{suffix}"
    squeezed()[0].write(path, 0)
    before, other = contents(folder), squeezed("quadrilateral")[0]
    if suffix == ".bp":
        with pytest.warns(UserWarning, match="cannot go on with another problem"):
            other.write(path, 1)
        assert contents(folder)["a.bp/data.0"] != before["a.bp/data.0"]
        return
    other.write(path, 1)
    del before[path.name]
    assert before.items() <= contents(folder).items()
    assert len(list(ElementTree.parse(path).iter("Time" if suffix == ".xdmf" else "DataSet"))) == 2


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
def test_copied_and_renamed_data_stay(problem, folder, suffix):
    problem.write(path := folder / f"run{suffix}")
    mine = {}
    for name, text in contents(folder).items():
        if name != path.name:
            mine |= {
                name.replace("run", stem): text for stem in ("runway", "run_2", "run_step0001")
            }
    for name, text in mine.items():
        once((folder / name).write_bytes, text)
    for t in (None, 0, 1, None):
        problem.write(path, t)
        assert mine.items() <= contents(folder).items()


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
def test_edited_results_stay(problem, folder, suffix):
    problem.write(path := folder / f"a{suffix}")
    if suffix == ".pvd":
        piece = min(name for name in contents(folder) if name.endswith(".vtu"))
        edited = contents(folder)[piece].replace(b"von_mises", b"von_Mises")
        once((folder / piece).write_bytes, edited)
        problem.write(path)
        assert contents(folder)[piece] == edited
    edited = contents(folder)[path.name].replace(b"  <", b"<!-- mine --><", 1)
    for text in (edited, edited.rpartition(b"\n<!-- Results")[0]):
        once(path.write_bytes, text)
        refused(problem.write, path)


@pytest.mark.parallel
def test_empty_files_are_replaced(problem, folder):
    for name in ("a.xdmf", "a.h5", "b.h5"):
        once((folder / name).touch)
    for name in ("a.xdmf", "b.xdmf"):
        problem.write(folder / name)
        check_step(folder / name)
    assert len(contents(folder)) == 4


@pytest.mark.parallel
def test_results_that_were_read_as_a_mesh_stay(problem, folder):
    problem.write(path := folder / "a.xdmf")
    before = contents(folder)
    cmg.read_mesh(path, comm=COMM)
    with pytest.raises(ValueError, match="has read it as a mesh"):
        problem.write(path)
    assert contents(folder) == before
    once(path.unlink)
    problem.write(path)


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
def test_results_without_marks_are_replaced(problem, folder, suffix):
    path = folder / f"a{suffix}"
    for t in (0, 1):
        problem.write(path, t)
    for name, text in contents(folder).items():
        once((folder / name).write_bytes, text.rpartition(b"\n<!-- Results")[0])
    squeezed()[0].write(path)
    assert not any("step" in name for name in contents(folder))


@pytest.mark.skipif(not dolfinx.has_adios2, reason="needs ADIOS2")
def test_a_bp_folder_is_known_by_its_fields_and_keeps_other_files(problem, folder):
    space = fem.functionspace(mesh.create_unit_square(COMM, 2, 2), ("Lagrange", 1))
    for stem, names in (("old", ["displacement", "pressure"]), ("mine", ["temperature"])):
        functions = [fem.Function(space, name=name) for name in names]
        with io.VTXWriter(COMM, folder / f"{stem}.bp", functions, "BP4") as file:
            file.write(0.0)
    refused(problem.write, folder / "mine.bp")
    once((folder / "old.bp/notes.txt").write_text, "mine")
    problem.write(folder / "old.bp")
    found = contents(folder)
    assert b"strain" in found["old.bp/md.0"] and found["old.bp/notes.txt"] == b"mine"


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
def test_similar_names_keep_their_own_data(folder, suffix):
    problem, lid = squeezed()
    stems = ["mu_0.3", "mu_0.5", "a:b", "a_b", "étau", "ètau", "_tau", " tau", "tau&<\n", "x" * 245]
    paths = [folder / "12:30 à.b" / (stem + suffix) for stem in stems]
    paths += [paths[0].with_name(name) for name in (f"a_b{suffix.upper()}", f"s_step0000{suffix}")]
    for k, path in enumerate(paths, 1):
        lid.point = (0, 1 - 0.01 * k)
        problem.solve()
        problem.write(path)
    lid.point = (0, 0.5)
    problem.solve()
    problem.write(paths[0].with_stem("s"), 0)
    for k, path in enumerate(paths, 1):
        check_step(path, 0.01 * k)
        # ParaView's older reader drops what is not ASCII from the start of a name.
        assert all("!" <= item.text[0] <= "~" for item in ElementTree.parse(path).iter("DataItem"))


@pytest.mark.parallel(suffix=".pvd", error=OSError)
@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("suffix", [".xdmf", ".pvd"])
def test_earlier_results_are_readable_at_every_moment(folder, suffix, error, monkeypatch):
    if error is KeyboardInterrupt and COMM.size > 1:
        pytest.skip("An interrupt ends the whole job.")
    (problem, lid), path, replace = squeezed(), folder / "now" / f"a{suffix}", os.replace
    problem.write(path)
    before = contents(path.parent)
    lid.point = (0, 0.98)
    problem.solve()
    for moment in count():
        calls, killed = count(), folder / f"killed{moment}"

        def failing(source, target, calls=calls, moment=moment, killed=killed):
            if next(calls) == moment:
                shutil.copytree(path.parent, killed)  # What a killed program would leave.
                raise error(28, "No space left on device")
            replace(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", failing)
            try:
                problem.write(path)
                break
            except (ValueError, KeyboardInterrupt) as raised:
                assert "No space left" in str(raised)
        assert contents(path.parent) == before
        check_step(killed / path.name)
        problem.write(killed / path.name)
        assert contents(killed).keys() == before.keys()
    assert moment >= 3
    check_step(path, 0.02)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["a.png", *(f"a{suffix}" for suffix in SUFFIXES)])
def test_a_failure_leaves_nothing_behind(problem, folder, name, monkeypatch):
    def fail(*_):
        raise OSError(5, "Input/output error")

    call, times = (problem.plot, [()]) if name == "a.png" else (problem.write, [(), (0,)])
    for _ in range(2):
        before = contents(folder)
        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", fail)
            patch.setattr(_replacing.ctypes, "CDLL", lambda _: None)
            for t in times:
                with pytest.raises(ValueError, match=r"Cannot write .*: Input/output error"):
                    call(folder / name, *t)
                assert contents(folder) == before
        call(folder / name)


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_series_starts_anew_if_its_folder_is_removed(problem, folder, suffix):
    problem.write(folder / "out" / f"a{suffix}", 0)
    first = contents(folder).keys()
    once(shutil.rmtree, folder / "out")
    problem.write(folder / "out" / f"a{suffix}", 1)
    assert contents(folder).keys() == first


@pytest.mark.parallel
def test_a_name_that_cannot_be_made_gets_a_plain_error(problem, folder):
    once((folder / "a.xdmf").mkdir)
    once((folder / "b.xdmf").symlink_to, folder / "nowhere")
    for name in ("a.xdmf", "b.xdmf", "x" * 300 + ".pvd"):
        with pytest.raises(ValueError, match="Cannot write"):
            problem.write(folder / name)
    assert set(contents(folder)) == {"a.xdmf", "b.xdmf"}
