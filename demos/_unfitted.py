"""Kothari's (2020) unfitted examples, and the command line and pictures of their demos."""

import argparse
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from matplotlib.figure import Figure

import dolfinx_contact_mg as cmg

COMM = MPI.COMM_WORLD
SQUARED_RADIUS = 3 - 2 * np.sqrt(2)


class Example(NamedTuple):
    """The arguments of a problem, its domains and, if known, the exact solution on each."""

    arguments: dict
    domains: list
    exact: tuple = ()

    def errors(self, solution):
        """Return the errors in L2 and in H1, relative to the solution's norms."""
        solution, sums = solution if isinstance(solution, list) else [solution], np.zeros((2, 2))
        for domain, u, exact in zip(self.domains, solution, self.exact, strict=True):
            for row, f in zip(sums, (u - exact, exact), strict=True):
                forms = [ufl.inner(g, g) * domain.dx for g in (f, ufl.grad(f))]
                row += [*map(fem.assemble_scalar, fem.form(forms, entity_maps=domain.entity_maps))]
        return np.sqrt(np.divide(*COMM.allreduce(sums)))


def background(cell, level, corners=((0, 0), (1, 1)), cells=(50, 50)):
    """Return the meshes up to Kothari's level; level 1 has 100 cells a side."""
    coarse = mesh.create_rectangle(COMM, corners, cells, mesh.CellType[cell])
    return cmg.MeshHierarchy.uniform(coarse, level)


def circle(x):
    return (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 - SQUARED_RADIUS


def superellipse(x):
    return (x[0] - 0.5) ** 8 + ((x[1] - 0.5) / 0.8) ** 8 - 0.4901**8


def ridges(x):
    s, t, y = (ufl.exp(-500 * d**2) - 1 for d in (x[0] - 1 / 3, x[0] - 2 / 3, x[1] - 0.5))
    return s * t * y * (1 - 3 * (circle(x) + SQUARED_RADIUS)) ** 2


def unknowns(domains, shape=()):
    spaces = [domain.functionspace(("Lagrange", 1, shape)) for domain in domains]
    W = ufl.MixedFunctionSpace(*spaces)
    return spaces, ufl.TrialFunctions(W), ufl.TestFunctions(W)


def prescribe(V, where, value):
    function, dofs = fem.Function(V), fem.locate_dofs_geometrical(V, where)
    function.x.array.reshape(-1, V.dofmap.bs)[dofs] = value(V.tabulate_dof_coordinates()[dofs].T)
    return fem.dirichletbc(function, dofs)


def diffusion(hierarchy, level_set, exact, alphas, method):
    """Impose the `exact` solutions of one side or two, by `nitsche` or by "multipliers"."""
    inside, x = cmg.CutDomain(hierarchy, level_set), ufl.SpatialCoordinate(hierarchy.mesh)
    domains, exact = [inside, inside.complement()][: len(alphas)], [f(x) for f in exact]
    spaces, us, vs = unknowns(domains)
    alphas, constraints, bcs = [fem.Constant(inside.mesh, alpha) for alpha in alphas], [], []
    value = exact[0] if len(alphas) == 1 else 0
    if method == "multipliers":
        a, L = sum(map(cmg.ghost_penalty, domains, us, vs, alphas)), 0
        constraints.append(cmg.Equality(inside, value, against=(*domains, None)[1]))
    else:
        a, L = cmg.nitsche(inside, us, vs, alphas, value, method=method)
    for domain, V, u, v, alpha, known in zip(domains, spaces, us, vs, alphas, exact, strict=True):
        a += alpha * ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx
        L -= alpha * ufl.div(ufl.grad(known)) * v * domain.dx
        if len(domains) > 1:
            edge = fem.locate_dofs_geometrical(V, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.49999)
            own = ufl.replace(known, {x: ufl.SpatialCoordinate(V.mesh)})
            boundary = fem.Function(V)
            boundary.interpolate(fem.Expression(own, V.element.interpolation_points))
            bcs.append(fem.dirichletbc(boundary, edge))
    return Example({"a": a, "L": L, "constraints": constraints, "bcs": bcs}, domains, exact)


def scalar_example(name, level, method, contrast=1e5):
    """Return one of 1-FD, 2-FD, 1-IF, 2-IF, 3-IF and "ten", for ten interfaces."""
    soft, r = 1 / contrast, SQUARED_RADIUS
    soft_core = [circle, lambda x: soft * circle(x)]
    stiff_shell = [lambda x: circle(x) + r, lambda x: soft * circle(x) + r]
    level_set, exact, alphas = {
        "1-FD": (superellipse, [superellipse], [1.0]),
        "2-FD": (circle, [ridges], [1.0]),
        "1-IF": (lambda x: x[0] - 0.5**0.5, [ridges] * 2, [1.0, 1.0]),
        "2-IF": (circle, soft_core, [soft, 1.0]),
        "3-IF": (circle, stiff_shell, [1.0, contrast]),
        "ten": (lambda x: np.sin(10 * np.pi * x[0] + 0.5**0.5), [ridges] * 2, [1.0, 1.0]),
    }[name]
    hierarchy = background("quadrilateral" if "FD" in name else "triangle", level)
    return diffusion(hierarchy, level_set, exact, alphas, method)


def stress(slope, young, poisson=0.3):
    volume = poisson / (1 - 2 * poisson) * ufl.tr(slope) * ufl.Identity(slope.ufl_shape[0])
    return young / (1 + poisson) * (ufl.sym(slope) + volume)


def stiffness(domain, u, v, young):
    young = fem.Constant(domain.mesh, young)
    a = ufl.inner(stress(ufl.grad(u), young), ufl.grad(v)) * domain.dx
    return a + cmg.ghost_penalty(domain, u, v, lambda slope: stress(slope, young))


def pressed(hierarchy, level_set, obstacle, top):
    """A body is clamped at the height `top`, and overlaps an obstacle."""
    domain, dim = cmg.CutDomain(hierarchy, level_set), hierarchy.mesh.geometry.dim
    V = domain.functionspace(("Lagrange", 1, (dim,)))
    a = stiffness(domain, ufl.TrialFunction(V), ufl.TestFunction(V), 10.0)
    clamp = prescribe(V, lambda x: np.isclose(x[dim - 1], top), lambda x: 0)
    contact = cmg.Contact(domain, obstacle=obstacle)
    return Example({"a": a, "L": None, "constraints": [contact], "bcs": [clamp]}, [domain])


def contact_example(name, level, young=10.0):
    """Return one of 1-SC, 2-SC, 1-TC and 2-TC. `young` is the outer body's modulus."""
    if "SC" in name:
        hierarchy = background("quadrilateral", level, ((-1.09, 0), (1.09, 1.09)), (50, 25))
        obstacle = cmg.Plane((0, 0.12), (0, 1)) if name == "1-SC" else cmg.Sphere((0, -0.35), 0.9)
        return pressed(hierarchy, lambda x: x[0] ** 2 + (x[1] - 1) ** 2 - 0.81, obstacle, 1.09)

    def ellipse(x):
        return (x[0] - 0.5) ** 2 + ((x[1] - 0.5) / 0.8) ** 2 - (2 * SQUARED_RADIUS) ** 2

    inside = cmg.CutDomain(background("quadrilateral", level), circle if "1" in name else ellipse)
    domains = [inside, outside := inside.complement()]
    spaces, us, vs = unknowns(domains, (2,))
    on_top = ufl.conditional(ufl.FacetNormal(inside.mesh)[1] > 0.5, 5, 0)
    arguments = {
        "a": sum(map(stiffness, domains, us, vs, (10.0, young))),
        "L": on_top * vs[1][1] * outside.ds,
        "constraints": [cmg.Contact(inside, against=outside)],
        "bcs": [prescribe(spaces[1], lambda x: np.isclose(x[1], 0), lambda x: 0)],
    }
    return Example(arguments, domains)


def parser_for(description, **options):
    """Return a parser with --output, and an option for each (default, help) pair."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--output", type=Path, default=Path("results"), help="folder for the results"
    )
    for name, (default, text) in options.items():
        parser.add_argument(
            f"--{name}", type=type(default), default=default, help=f"{text} (default: {default})"
        )
    return parser


def say(*text):
    if COMM.rank == 0:
        print(*text, flush=True)


def gather(values):
    return np.concatenate(COMM.allgather(values))


def at_corners(domain, value):
    """Return a value at the corners of all cells, as (cell, corner, ...), on all ranks."""
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    corners = basix.geometry(domain.basix_cell())
    return gather(fem.Expression(value, corners, domain.comm).eval(domain, cells))


def draw_cut(axes, domains, fields, *, displacements=None, title=""):
    """Draw scalar fields on 2D cut domains, each up to its surface. Collective."""
    x, values = [], []
    for k, (domain, field) in enumerate(zip(domains, fields, strict=True)):
        shown = domain.clip(field)
        body = shown.function_space.mesh
        moved = domain.clip(displacements[k]) if displacements else ufl.zero(2)
        x.append(at_corners(body, ufl.SpatialCoordinate(body) + moved))
        values.append(at_corners(body, shown))
    x, values = np.concatenate(x).reshape(-1, 2), np.concatenate(values).ravel()
    image = axes.tripcolor(*x.T, np.arange(len(x)).reshape(-1, 3), values, shading="gouraud")
    axes.set(aspect=1, title=title)
    axes.figure.colorbar(image, shrink=0.7)


def profile(pressure, where):
    """Return the positions and the pressure of the nodes that `where` marks, on all ranks."""
    x = gather(pressure.function_space.tabulate_dof_coordinates()).T
    return x[:, where(x)], gather(pressure.x.array)[where(x)]


def panels(rows, columns, size=(4.2, 3.4)):
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure, path):
    if COMM.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=90)
    say(f"Wrote {path}")


def write(path, *functions):
    """Write Functions of one element family for ParaView."""
    with io.VTXWriter(COMM, path, list(functions)) as file:
        file.write(0.0)
