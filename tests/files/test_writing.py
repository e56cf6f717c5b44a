"""Result files, read back by meshio and h5py, and pictures."""

import sys
from xml.etree import ElementTree

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
import ufl
from cases import BOTTOM, COMM, TIGHT, dimension, levels
from dolfinx import fem
from matplotlib.image import imread
from result_files import FIELDS, check, pieces, squeezed

import dolfinx_contact_mg as cmg


@pytest.fixture
def folder(tmp_path):
    return COMM.bcast(tmp_path) / "new & <odd>"


@pytest.mark.parallel(degree=2)
@pytest.mark.slow(cell="tetrahedron")
@pytest.mark.parametrize(
    ("cell", "degree"),
    [("triangle", 1), ("hexahedron", 1), ("tetrahedron", 2), ("triangle", 0), ("triangle", 2)],
)
def test_one_file_has_all_fields_and_a_picture_shows_them(cell, degree, folder):
    keywords = {"degree": degree} if degree else {"kind": cmg.DualProblem}
    problem, dim = squeezed(cell, **keywords)[0], dimension(cell)
    for name in ("a:b.1.xdmf", "a.pvd"):
        problem.write(folder / name)
    whole = meshio.read(folder / "a:b.1.xdmf")
    assert len(whole.points) == (4 * max(degree, 1) + 1) ** dim
    for part in (whole, *pieces(folder / "a.pvd")):
        check(part.points, part.point_data, dim)
    problem.plot(folder / "a.png")
    assert np.ptp(imread(folder / "a.png")[:, :, :3], axis=2).mean() > 0.03


@pytest.mark.parallel
def test_rising_times_make_a_series(folder):
    problem, lid = squeezed(degree=2)
    names = ["s.xdmf", "s.pvd"] + ["s.bp"] * dolfinx.has_adios2
    for t in (5, 1, 2):
        lid.point = (0, 1 - 0.01 * t)
        problem.solve()
        for name in names:
            problem.write(folder / name, t)
    grids = ElementTree.parse(folder / "s.xdmf").findall("Domain/Grid/Grid")
    assert [grid.find("Time").get("Value") for grid in grids] == ["1.0", "2.0"]

    def array(element):
        name, key = element.find("DataItem").text.split(":")
        with h5py.File(folder / name, "r") as file:
            return file[key][()]

    for step, grid in enumerate(grids):
        data = {field.get("Name"): array(field) for field in grid.iter("Attribute")}
        check(array(grid.find("Geometry")), data, 2, 0.01 * (step + 1))
        for part in pieces(folder / "s.pvd", step):
            check(part.points, part.point_data, 2, 0.01 * (step + 1))
    if dolfinx.has_adios2:
        problem.write(folder / "s.bp")
        COMM.Barrier()
        assert all(name.encode() in (folder / "s.bp/md.0").read_bytes() for name in FIELDS)


@pytest.mark.parallel
def test_two_cut_bodies_end_at_their_surface(folder):
    upper = cmg.CutDomain(levels(refinements=1), lambda x: 0.55 - x[1])
    domains = upper, upper.complement()
    spaces = [domain.functionspace(("Lagrange", 1, (2,))) for domain in domains]
    W, a, bcs = ufl.MixedFunctionSpace(*spaces), 0, []
    unknowns = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    for domain, V, u, v, y in zip(domains, spaces, *unknowns, (1, 0), strict=True):
        a += ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * domain.dx
        a += cmg.ghost_penalty(domain, u, v, ufl.sym)
        dofs = fem.locate_dofs_geometrical(V, lambda x, y=y: np.isclose(x[1], y))
        bcs.append(fem.dirichletbc(np.array([0, -0.01 * y]), dofs, V))
    contact = cmg.Contact(upper, against=domains[1])
    problem = cmg.ContactProblem(a, None, constraints=[contact], bcs=bcs, petsc_options=TIGHT)
    problem.solve()
    assert problem.contact_area == pytest.approx(1)
    (cut,) = problem.interfaces
    assert (cut.normal_force, cut.peak_pressure, cut.area) == pytest.approx((0.01, 0.01, 1))
    assert cut.force == pytest.approx([0, 0.01], abs=1e-8)
    tags = upper._cut.hierarchy.facet_tags
    assert problem.reaction(tags.find(BOTTOM)) == pytest.approx([0, 0.01], abs=1e-8)
    problem.write(folder / "cut.xdmf")
    problem.plot(folder / "cut.png")
    read = meshio.read(folder / "cut.xdmf")
    corners, y = read.points[read.cells[0].data], read.points[:, 1]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() == pytest.approx(2)
    assert read.point_data["displacement"][:, 1] == pytest.approx(-0.01 * y, abs=1e-8)
    assert np.array_equal(read.cell_data["part"][0].ravel(), 1 + (corners[..., 1].mean(1) < 0.55))
    assert read.point_data["pressure"][np.isclose(y, 0.55)] == pytest.approx(0.01)


@pytest.mark.parallel
def test_bad_requests_are_refused_on_all_ranks(folder, monkeypatch):
    problem, _ = squeezed()
    for call, name in ((problem.write, "a.vtk"), (problem.plot, "a.xdmf"), (problem.write, "")):
        with pytest.raises(ValueError, match="must end in"):
            call(folder / name)
    with pytest.raises(ValueError, match="finite number"):
        problem.write(folder / "a.pvd", np.nan)
    assert not folder.exists()
    problem.write(folder / "a.pvd")
    with pytest.raises(ValueError, match="Cannot write"):
        problem.write(folder / "a.pvd" / "b.xdmf")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        problem.plot(folder / "a.png")
