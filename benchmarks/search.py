"""The search for partners: how it grows, and the cost of `Contact.everywhere` over listed pairs."""

import contextlib
import io
import runpy
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

from measure import COMM, fastest, table

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.contact.search._partners import find_partners
from dolfinx_contact_mg.contact.search._queries import Finder
from dolfinx_contact_mg.contact.search._skin import Skin
from dolfinx_contact_mg.problems._base import Problem

ROOT = Path(__file__).parents[1]
DEMOS = "two_cylinders", "press_fit", "pin_in_lug", "ironing"
CASES = (
    "patch ring_in_ring press_fit hemispheres spheres_in_partial_slip cylinders_in_partial_slip "
    "rounded_punch roller squeezed_blocks ironing"
)


def blocks(counts, origins, sides):
    """Return a mesh of boxes of hexahedra, each with its numbers of cells and its lowest corner."""
    cells, points = [], []
    for count, origin in zip(counts, origins, strict=True):
        shape, corners = np.add(count, 1), np.indices(count).reshape(3, -1, 1)
        offsets = np.indices((2, 2, 2))[::-1].reshape(3, 1, -1)
        cells.append(np.ravel_multi_index(tuple(corners + offsets), shape) + sum(map(len, points)))
        points.append(np.indices(shape).reshape(3, -1).T / count * sides + origin)
    cells, points = (np.vstack(part)[: None if COMM.rank == 0 else 0] for part in (cells, points))
    element = basix.ufl.element("Lagrange", "hexahedron", 1, shape=(3,))
    return mesh.create_mesh(COMM, cells, element, points)


def wall(n):
    places = np.indices((n, n)).reshape(2, -1).T
    origins = [(i + k % 2 / 2, 0, k) for i, k in places]
    return blocks([(4 + (i + k) % 2,) * 3 for i, k in places], origins, 1.0)


def plates(n):
    return blocks([(n, n, 1), (9 * n // 7, 9 * n // 7, 1)], [(0, 0, 0), (0, 0, 0.01)], [1, 1, 0.01])


def searched(space):
    skin = Skin(space)
    find_partners(Finder(skin, skin.undeformed), 0 * skin.ids, np.zeros((1, 1), int))
    return skin.layout.size


def search(_):
    models = {"25 blocks": wall(5), "400 blocks": wall(20)}
    models |= {"Two plates": plates(44), "Two finer plates": plates(138)}
    spaces = {name: fem.functionspace(m, ("Lagrange", 1, (3,))) for name, m in models.items()}
    runs, rows = fastest({k: partial(searched, space) for k, space in spaces.items()}, 3), []
    for k, (name, (seconds, facets)) in enumerate(runs.items()):
        each = 1e6 * seconds / facets
        rows.append([name, facets, each, each / rows[-1][2] if k % 2 else 1.0])
    table("The search of a whole skin", ["", "Facets", "Microseconds a facet", "Growth"], rows)


def forces_of(program, anywhere):
    """Run a program, perhaps with `everywhere` for its pairs. Return their forces at each solve."""
    body, solve, forces = cmg.ElasticBody, Problem.solve, []

    def restated(*arguments, contacts, **keywords):
        (pair,) = (each for each in contacts if each._against is not None)
        if anywhere:  # The program may go on to change this very object.
            pair._where = pair._against = cmg.Contact.everywhere()._where
        return body(*arguments, contacts=contacts, **keywords)

    def recorded(problem):
        result = solve(problem)
        own = [each for each in problem.interfaces if not each.name.endswith("Plane")]
        rows = (np.append(each.normal_force, each.force) for each in own)
        forces.append(sum(rows, np.zeros(1 + problem.u.ufl_shape[0])))
        return result

    changes = {"solve": recorded, "force": property(lambda _: forces[-1][1:])}
    with (
        mock.patch.object(cmg, "ElasticBody", restated),
        mock.patch.multiple(Problem, **changes),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", UserWarning)
        program()
    return np.concatenate(forces), sum(each.category is UserWarning for each in caught)


def demo(name):
    """Files and pictures are left out, since they would hide the difference."""
    with tempfile.TemporaryDirectory() as folder:
        silent = mock.patch.multiple(Problem, write=mock.DEFAULT, plot=mock.DEFAULT)
        with silent, mock.patch.object(sys, "argv", [name, "--output", COMM.bcast(folder)]):
            runpy.run_path(str(ROOT / "demos" / f"{name}.py"))


def everywhere(_):
    sys.path.insert(0, str(ROOT / "validation"))
    programs, rows = {f"demos/{name}": partial(demo, name) for name in DEMOS}, []
    for name in CASES.split():
        run = runpy.run_path(str(ROOT / "validation" / f"{name}.py"))["run"]
        programs[f"validation/{name}"] = partial(run, 0)
    for name, program in programs.items():
        runs = fastest({k: partial(forces_of, program, k) for k in (False, True)}, 2)
        (listed, (expected, before)), (seconds, (found, after)) = runs[False], runs[True]
        difference = 100 * abs(abs(found) - abs(expected)).max() / expected.max()
        rows.append([name, difference, before, after, seconds, seconds / listed])
    heading = ["", "Forces differ by %", "Warnings, listed", "Everywhere", "s", "Over listed pairs"]
    table("Contact.everywhere in place of the listed pairs", heading, rows)
