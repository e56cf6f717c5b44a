"""Parts, strains and principal stresses in result files, against closed forms."""

from xml.etree import ElementTree

import dolfinx
import meshio
import numpy as np
import pytest
from cases import COMM, TIGHT, from_arrays, levels
from dolfinx import mesh
from result_files import pieces, squeezed

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.files.output._nodal_fields import mesh_of, on_one_mesh

E, NU = 7.0, 0.3
MU, LMBDA = E / (2 + 2 * NU), E * NU / ((1 + NU) * (1 - 2 * NU))
SLOPE = np.array([[0.01, 0.03, -0.02], [0.005, -0.02, 0.01], [0.0, 0.015, 0.03]])


@pytest.fixture
def folder(tmp_path):
    return COMM.bcast(tmp_path)


def deformed(hierarchy, slope=SLOPE[:2, :2], kind=cmg.PrimalProblem, material=None, **keywords):
    """Solve for a body whose whole boundary is moved by a linear map."""
    support = lambda x: np.full(x.shape[1], True), lambda x: slope @ x[: len(slope)]
    material = material or cmg.Material.from_young(E, NU)
    body = cmg.ElasticBody(hierarchy, material, displacements=[support], **keywords)
    problem = kind(body, petsc_options=TIGHT)
    problem.solve()
    return problem


def written(problem, folder):
    for name in ("a.xdmf", "a.pvd"):
        problem.write(folder / name)
    return [meshio.read(folder / "a.xdmf"), *pieces(folder / "a.pvd")]


def check(problem, folder, strain, stress):
    principal = np.linalg.eigvalsh(stress)[::-1]
    mises = np.sqrt(np.sum((principal - np.roll(principal, 1)) ** 2) / 2)
    exact = {
        "strain": strain,
        "stress": stress,
        "principal_stresses": principal,
        "von_mises": mises,
    }
    for read in written(problem, folder):
        for name, value in exact.items():
            assert np.abs(read.point_data[name] - np.ravel(value)).max() < 1e-7, name


def hooke(strain):
    return 2 * MU * strain + LMBDA * np.trace(strain) * np.eye(3)


@pytest.mark.parallel(kind=cmg.PrimalProblem)
@pytest.mark.slow(model="solid")
@pytest.mark.slow(kind=cmg.LeastSquaresProblem)
@pytest.mark.parametrize("model", ["solid", "plane strain", "plane stress"])
@pytest.mark.parametrize("kind", [cmg.PrimalProblem, cmg.DualProblem, cmg.LeastSquaresProblem])
def test_a_uniform_strain_obeys_hookes_law(kind, model, folder):
    dim, thin = 3 if model == "solid" else 2, model == "plane stress"
    hierarchy = levels("tetrahedron" if dim == 3 else "triangle", 1, 1)
    material = cmg.Material.from_young(E, NU, plane_stress=thin)
    problem = deformed(hierarchy, SLOPE[:dim, :dim], kind, material)
    strain = np.pad((SLOPE + SLOPE.T)[:dim, :dim] / 2, (0, 3 - dim))
    if thin:
        strain[2, 2] = -NU / (1 - NU) * np.trace(strain)
    check(problem, folder, strain, hooke(strain))
    assert problem.stress.ufl_shape == (dim, dim)


def test_an_incompressible_body_has_the_mean_stress_across_the_plane(folder):
    body = cmg.ElasticBody(
        levels("triangle", 1, 1),
        cmg.Material.from_young(3.0, 0.5),
        displacements=[("xmin", (0, None)), ("ymin", (None, 0)), ("ymax", (None, -0.01))],
    )
    problem = cmg.DualProblem(body, petsc_options=TIGHT)
    problem.solve()
    check(problem, folder, np.diag([0.01, -0.01, 0]), np.diag([0, -0.04, -0.02]))


def test_an_axisymmetric_body_has_a_hoop_strain(folder):
    problem = deformed(levels("triangle", 1, 1), np.diag([0.01, -0.03]), axisymmetric=True)
    strain = np.diag([0.01, -0.03, 0.01])
    check(problem, folder, strain, hooke(strain))


@pytest.mark.slow(axisymmetric=True)
@pytest.mark.parametrize("axisymmetric", [False, True])
def test_large_deformation_has_greens_strain_and_cauchys_stress(axisymmetric, folder):
    slope = np.diag([0.1, -0.2]) if axisymmetric else 5 * SLOPE[:2, :2]
    F = np.eye(3) + np.pad(slope, (0, 1)) + np.diag([0, 0, 0.1 * axisymmetric])
    hierarchy, J = levels("triangle", 1, 1), np.linalg.det(F)
    problem = deformed(hierarchy, slope, cmg.HyperelasticProblem, axisymmetric=axisymmetric)
    stress = (MU * (F @ F.T - np.eye(3)) + LMBDA * np.log(J) * np.eye(3)) / J
    check(problem, folder, (F.T @ F - np.eye(3)) / 2, stress)


def check_parts(hierarchy, folder, numbers):
    """Check the parts, given their `numbers` for each unit of x. Return the .xdmf file."""
    files = written(deformed(hierarchy), folder)
    for read in files:
        x = read.points[read.cells[0].data, 0].mean(axis=1)
        assert np.array_equal(read.cell_data["part"][0].ravel(), np.take(numbers, x.astype(int)))
    return files[0]


@pytest.mark.three_ranks
def test_parts_are_the_cell_tags(folder):
    strip = mesh.create_rectangle(COMM, [[0, 0], [3, 1]], (3, 2))
    cells = mesh.locate_entities(strip, 2, lambda x: x[0] > 0.99)
    values = np.where(mesh.compute_midpoints(strip, 2, cells)[:, 0] < 2, 7, 4).astype(np.int32)
    tags = mesh.meshtags(strip, 2, cells, values)
    check_parts(cmg.MeshHierarchy.uniform(strip, 1, cell_tags=tags), folder, [0, 7, 4])


@pytest.mark.three_ranks
def test_without_tags_the_parts_are_the_bodies(folder):
    x = [[k + a, b] for k in (2, 0, 1) for a in (0, 0.9) for b in (0, 1)]
    cells = [np.add(corners, 4 * k) for k in range(3) for corners in ([0, 1, 2], [1, 2, 3])]
    bodies = from_arrays("triangle", cells, x)
    check_parts(cmg.MeshHierarchy.uniform(bodies, 2), folder, [1, 2, 3])


@pytest.mark.parallel
def test_files_with_equal_tags_are_parts_with_names(folder):
    paths = [folder / name for name in ("lid <&]]>.msh", "écrou.msh")]
    for k, path in enumerate(paths if COMM.rank == 0 else []):
        x = np.array([[k, 0, 0], [k + 0.9, 0, 0], [k, 1, 0]])
        tags = {"gmsh:physical": [[1]], "gmsh:geometrical": [[1]]}
        meshio.gmsh.write(path, meshio.Mesh(x, [("triangle", [[0, 1, 2]])], {}, tags), "2.2")
    read = check_parts(cmg.read_mesh(paths, refinements=2), folder, [2, 3])
    assert {name: value[0] for name, value in read.field_data.items()} == {
        "lid <&]]>": 2,
        "écrou": 3,
    }


@pytest.mark.three_ranks
@pytest.mark.parallel
def test_each_cell_is_written_once(folder):
    problem = squeezed()[0]
    whole, *ranks = written(problem, folder)
    assert sum(len(read.cells[0]) for read in ranks) == len(whole.cells[0]) == 32
    alone = mesh_of(on_one_mesh(problem._output._parts(problem._result("result")), ghosts=False))
    assert COMM.allreduce(len(alone.geometry.dofmaps[0])) == 32


@pytest.mark.three_ranks
def test_ranks_may_have_no_cells(folder):
    square = mesh.create_unit_square(COMM, 1, 1)
    body = cmg.ElasticBody(square, cmg.Material(1.0, 1.0), displacements=[("ymin", (0, 0.5))])
    problem = cmg.PrimalProblem(body, petsc_options=TIGHT)
    problem.solve()
    whole, *ranks = written(problem, folder)
    assert sum(len(read.cells[0]) for read in ranks) == len(whole.cells[0]) == 2
    assert all(np.allclose(read.point_data["displacement"], [0, 0.5, 0]) for read in ranks)
    for t in (None, 0, 1) if dolfinx.has_adios2 else ():
        problem.write(folder / "a.bp", t)
    problem.plot(folder / "a.png")


def test_numbers_are_declared_and_written_as_doubles(folder):
    far = mesh.create_rectangle(COMM, [[5000, 5000], [5000.001, 5000.001]], (3, 3))
    whole, *ranks = written(deformed(far, np.zeros((2, 2))), folder)
    items = ElementTree.parse(folder / "a.xdmf").iter("DataItem")
    assert {item.get("Precision") for item in items} == {"8"}
    for read in ranks:
        assert np.abs(read.points[:, :1] - whole.points[:, 0]).min(axis=1).max() < 1e-11
