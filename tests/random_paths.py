"""Random load paths under large deformation, and checks of each state by nodal forces of our own.

`python tests/random_paths.py 17 18` prints every measure of those seeds. A model is drawn with a
size and a shear modulus near 1, and its last axis up. The solver gets it turned and in other units.
"""

import sys
import warnings

import numpy as np
import reference
import ufl
from assemblies import Assembly, box, disc, grid
from cases import COMM, dimension, rotation
from dolfinx import fem, mesh
from scipy.interpolate import griddata

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.assembly._subdomains import at_midpoints, with_merged_subdomains

FAMILIES = ["dent", "drag", "floating", "seal", "stack"]
ELEMENTS = [("triangle", 1), ("triangle", 2), ("quadrilateral", 1), ("quadrilateral", 2)]
BOUNDS = {
    # Shares of the path's largest nodal force. Newton's method stops at 1e-7 of the displacement.
    "balance": 1e-4,
    "friction law": 1e-3,
    # Shares of its largest sum of forces.
    "reported force": 1e-4,
    # Shares of the size. A pair holds its gap in the mean over a facet.
    "overlap": 1e-6,
    "overlap of a pair": 5e-3,
    "volume": 1e-6,
    # The largest stress that is left after unloading, as a share of the path's.
    "stress at rest": 1e-5,
    "false verdicts": 0,
    "warnings": 0,
}


class Model:
    """A unit block or disc, perhaps on a pad. Keywords replace what was drawn."""

    def __init__(self, seed, **given):
        draw = np.random.default_rng(seed)
        self.seed, self.family = seed, FAMILIES[seed % len(FAMILIES)]
        self.cell, self.degree = ELEMENTS[draw.integers(4)]
        if draw.random() < 0.12 and self.family != "seal":
            self.cell, self.degree = "hexahedron", 1
        self.nu = draw.choice([0.3, 0.45, 0.499, 0.5][: 2 if self.is_linear_simplex else 4])
        self.mooney = bool(self.nu > 0.49 and draw.random() < 0.6)
        self.axisymmetric = self.family == "seal" and self.degree == 2 and draw.random() < 0.5
        self.on_pad = self.family == "stack" or (
            self.family in ("drag", "floating") and draw.random() < 0.4
        )
        self.friction = draw.choice([0.0, draw.uniform(0.05, 0.5)], p=[0.3, 0.7])
        self.squeeze, self.slide = draw.uniform(0.02, 0.2), draw.uniform(0.05, 0.3)
        self.radius, self.stiffer = draw.uniform(0.4, 1.5), 10 ** draw.uniform(0.5, 4)
        self.unit, self.modulus = 10 ** draw.uniform(-3, 2), 10 ** draw.uniform(-1, 7)
        self.count, self.pushes_off = int(draw.integers(4, 9)), draw.random() < 0.3
        vars(self).update(given)
        self.dim = dimension(self.cell)
        self.axes = np.eye(2) if self.axisymmetric else rotation(self.dim, seed)
        self.up, self.along = np.eye(self.dim)[[-1, 0]]
        self.origin = 5.0 * self.along * self.axisymmetric

    @property
    def is_linear_simplex(self):
        return (self.cell, self.degree) == ("triangle", 1)

    def __repr__(self):
        names = "family cell degree nu mooney axisymmetric on_pad friction squeeze slide count"
        return f"{self.seed}: " + ", ".join(f"{n}={getattr(self, n)}" for n in names.split())

    def outwards(self, x):
        return self.unit * (np.asarray(x, float) + self.origin) @ self.axes.T

    def inwards(self, x):
        return x[..., : self.dim] @ self.axes / self.unit - self.origin

    def assembly(self):
        dim, count = self.dim, self.count * (3 - self.degree) if self.dim == 2 else 4
        if self.family == "seal":
            parts = [grid(self.cell, count + 2, lambda x: disc(x) / 2 + 0.5, self.degree)]
        else:
            sides = np.append(np.ones(dim - 1), 0.5 if self.family != "dent" else 1.0)
            counts = np.ceil(count * sides).astype(int)
            parts = [box(self.cell, counts, np.zeros(dim), sides, self.degree)]
        if self.on_pad:
            low, high = np.full(dim, -0.55), np.append(np.full(dim - 1, 1.8), 0)
            counts = np.append(np.full(dim - 1, count + 3), 2)
            parts.append(box(self.cell, counts, low, high, self.degree))
        placed = [(cells, self.outwards(x)) for cells, x in parts]
        return Assembly(self.cell, placed, 0, self.degree)

    def material(self):
        mu, nu = self.modulus, self.nu
        own = cmg.Material.from_young(2 * (1 + nu) * mu, nu)
        if self.mooney:
            own = cmg.Material.mooney_rivlin(0.4 * mu, 0.1 * mu, own.lmbda + 2 * mu / 3)
        pad = cmg.Material(self.stiffer * mu, self.stiffer * mu)
        return {0: own, 1: pad} if self.on_pad else own


class Path:
    """The `problem` of a model, and the `states` that lead it through its loads."""

    def __init__(self, model):
        self.model, self.assembly = model, model.assembly()
        self.mesh, family = self.assembly.hierarchy.mesh, model.family
        self.grip, self.weight = (fem.Constant(self.mesh, np.zeros(model.dim)) for _ in range(2))
        self.fluid, self.obstacles = fem.Constant(self.mesh, 0.0), []
        self.wet = self.side(0, 1.0 if family == "dent" else 0.5)
        self.supports = [(self.side(1, -0.55), np.zeros(model.dim))] if model.on_pad else []
        base, up, along, contacts = self.side(0, 0.0), model.up, model.along, []
        if family == "dent":
            self.supports.append((base, np.zeros(model.dim)))
            self.obstacles.append((self.wet, cmg.Sphere(up, model.radius * model.unit)))
        elif family == "seal":
            skin = self.assembly.side(0, lambda x: np.full(x.shape[1], True))
            self.wet = self.assembly.side(0, lambda x: model.inwards(x.T)[:, 1] < 0.5 + 1e-9)
            self.obstacles += [(skin, cmg.Plane(up, model.axes @ n)) for n in (along, -along, -up)]
        elif model.on_pad:
            contacts.append(cmg.Contact(base, against=self.side(1, 0.0), friction=model.friction))
        else:
            self.obstacles.append((base, cmg.Plane(model.outwards(0 * up), model.axes @ up)))
        if family == "drag":
            self.supports.append((self.wet, self.grip))
        if family == "stack":
            self.obstacles.append((self.wet, cmg.Plane(up, -model.axes @ up)))
        self.motions = [np.zeros(model.dim) for _ in self.obstacles]
        contacts += [
            cmg.Contact(where, obstacle=shape, friction=model.friction, motion=motion)
            for (where, shape), motion in zip(self.obstacles, self.motions, strict=True)
        ]
        self.set(0, 0)
        body = cmg.ElasticBody(
            self.assembly.hierarchy,
            model.material(),
            displacements=self.supports,
            pressures=[(self.wet, self.fluid)],
            body_force=self.weight * self.upper,
            contacts=contacts,
            axisymmetric=model.axisymmetric,
        )
        self.problem = cmg.HyperelasticProblem(body, degree=model.degree)
        self.states = [(1, 0), (1, 1), (0, 0 if family in ("floating", "seal") else 1)]

    @property
    def upper(self):
        """Return a Function that is 1 in the block, and 0 in its pad."""
        result = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        cells = self.assembly.hierarchy.cell_tags.find(0)
        result.x.array[result.function_space.dofmap.list[cells, 0]] = 1.0
        result.x.scatter_forward()
        return result

    def side(self, body, height):
        return self.assembly.side(
            body, lambda x: abs(self.model.inwards(x.T)[:, -1] - height) < 1e-9
        )

    def set(self, press, push):
        """Apply shares of the normal load and of the sideways one."""
        model = self.model
        up, along, depth, way = model.up, model.along, press * model.squeeze, push * model.slide
        shapes = [shape for _, shape in self.obstacles]
        if model.family == "dent":
            move = way * along - depth * up
            shapes[0].center = model.outwards(0.4 + (0.6 + model.radius) * up + move)
            self.motions[0][:] = model.unit * model.axes @ move
        elif model.family == "drag":
            self.grip.value = model.unit * model.axes @ (way * along - depth / 2 * up)
        elif model.family == "floating":
            force = depth * (push * 0.6 * model.friction * along - up)
            self.weight.value = model.modulus / model.unit * model.axes @ force
            # A lopsided mesh tilts the top, so a fluid would push a smooth block away for ever.
            self.fluid.value = (
                model.modulus * depth / 2 * bool(model.friction or model.cell != "triangle")
            )
        elif model.family == "seal":
            for shape, point in zip(shapes, (0 * up, (1 - depth) * along, 1.1 * up), strict=True):
                shape.point = model.outwards(point)
            self.fluid.value = model.modulus * 3 * way
        else:
            move = way * along / 3 - depth / 2 * up
            shapes[0].point = model.outwards(0.5 * up + move)
            self.motions[0][:] = model.unit * model.axes @ move

    def residual(self):
        """Return the form of the forces that supports and contacts must exert."""
        model, u, upper = self.model, self.problem.u, self.upper
        v, weight, dx = ufl.TestFunction(u.function_space), 1, ufl.dx(degree=2 * model.degree)
        if model.is_linear_simplex:
            dx = ufl.dx(degree=1)
        rows = [[*ufl.grad(u)[k, :], 0][:3] for k in range(model.dim)] + [[0, 0, 0]]
        if model.axisymmetric:
            radius = ufl.SpatialCoordinate(self.mesh)[0]
            weight, rows[2][2] = 2 * np.pi * radius, u[0] / radius
        F = ufl.Identity(3) + ufl.as_matrix(rows[:3])
        C, J = F.T * F, ufl.det(F)
        ratio = (1 - 2 * model.nu) / (2 * model.nu)
        mu, compliance, stiffer = (
            fem.Constant(self.mesh, float(value))
            for value in (model.modulus, ratio / model.modulus, model.stiffer)
        )
        shear = mu * ((ufl.tr(C) - 3) / 2 - ufl.ln(J))
        pad = stiffer * (shear + mu / 2 * ufl.ln(J) ** 2)
        swelling = J - 1 if model.mooney or model.nu == 0.5 else ufl.ln(J)
        if model.mooney:
            second = (ufl.tr(C) ** 2 - ufl.tr(C * C)) / 2 * J ** (-4 / 3)
            shear = mu * (0.4 * ufl.tr(C) * J ** (-2 / 3) + 0.1 * second + (J - 1) ** 2 / 3)
        energy = weight * (upper * shear + (1 - upper) * pad) * dx
        if model.nu < 0.49:
            energy += weight * upper * swelling**2 / (2 * compliance) * dx
        else:
            p = self.problem._primal.pressure.function
            p = p[0] if p.ufl_shape else p
            misfit = (swelling + compliance * p) ** 2 / (1 / (2 * mu) + 2 * compliance)
            energy -= weight * upper * p * swelling * dx
            energy += (
                weight * upper * misfit * (dx if model.degree == 2 else at_midpoints(self.mesh))
            )
        tags = ufl.Measure("ds", self.mesh, subdomain_data=self.wet_tags())
        normal = ufl.cofac(F) * ufl.as_vector([*ufl.FacetNormal(self.mesh), 0][:3])
        fluid = sum(normal[k] * v[k] for k in range(model.dim)) * weight * self.fluid
        form = ufl.derivative(energy, u, v) - weight * upper * ufl.dot(self.weight, v) * dx
        form += fluid * tags(1, degree=3 * model.degree)
        return with_merged_subdomains(form), weight * upper * (J - 1) * dx

    def wet_tags(self):
        facets = np.sort(self.wet).astype(np.int32)
        return mesh.meshtags(self.mesh, self.model.dim - 1, facets, np.ones_like(facets))


class Checks:
    """Follows the states of a `path`, and keeps the worst of each measure in `found`."""

    def __init__(self, path):
        self.path, self.model, space = path, path.model, path.problem.u.function_space
        self.found, self.largest = dict.fromkeys(BOUNDS, 0.0), np.zeros(3)
        self.x, (self.residual, self.swelling) = reference.points(space), path.residual()
        self.before = [np.zeros_like(self.x) for _ in path.obstacles]
        self.nodes = lambda facets: reference.nodes_on(space, facets)

    def note(self, name, value):
        self.found[name] = max(self.found[name], float(np.max(value, initial=0)))

    def state(self, loaded):
        path, model, problem = self.path, self.model, self.path.problem
        u = reference.values(problem.u).reshape(self.x.shape)
        forces = reference.vector_of(self.residual).reshape(self.x.shape)
        stress = np.abs(reference.values(problem.stress)).max()
        sizes = np.abs(forces).max(), np.abs(forces).sum(), stress
        self.largest = nodal, total, peak = np.maximum(self.largest, sizes)
        left, touching = forces.copy(), np.zeros(model.dim)
        for facets, _ in path.supports:
            left[self.nodes(facets)] = 0
        for k in range(len(path.obstacles)):
            nodes = self.against_obstacle(k, u, forces, nodal)
            touching, left[nodes] = touching + left[nodes].sum(axis=0), 0
        if model.on_pad:
            block, pad = (self.nodes(path.side(body, 0.0)) for body in (0, 1))
            on_block, on_pad = left[block].sum(axis=0), left[pad].sum(axis=0)
            self.note("reported force", np.abs(on_block + on_pad) / total)
            self.against_pad(model.inwards((self.x + u)[block]), model.inwards((self.x + u)[pad]))
            touching, left[block], left[pad] = touching + on_block, 0, 0
        self.note("balance", np.abs(left) / nodal)
        self.note(
            "reported force", np.abs(touching - problem.force)[model.axisymmetric * 1 :] / total
        )
        if model.nu == 0.5:
            volume = model.unit**model.dim * (35 * model.unit if model.axisymmetric else 1)
            self.note("volume", abs(reference.integral(self.swelling)) / volume)
        self.note("stress at rest", stress / peak * (not loaded))

    def against_obstacle(self, k, u, forces, scale):
        """Check the gaps and Coulomb's law at an obstacle. Return the nodes that touch it."""
        (facets, shape), model = self.path.obstacles[k], self.model
        measure = (
            reference.from_sphere(shape.center, shape.radius)
            if isinstance(shape, cmg.Sphere)
            else reference.from_plane(shape.point, shape.normal)
        )
        nodes = self.nodes(facets)
        inwards, gaps = measure((self.x + u)[nodes])
        self.note("overlap", -gaps / model.unit)
        closed, now = gaps < BOUNDS["overlap"] * model.unit, u - self.path.motions[k]
        inwards, nodes = np.broadcast_to(inwards, u[nodes].shape)[closed], nodes[closed]
        slips, self.before[k] = (now - self.before[k])[nodes], now
        pressing = -np.sum(forces[nodes] * inwards, axis=1, keepdims=True)
        shears = forces[nodes] + pressing * inwards
        slips -= np.sum(slips * inwards, axis=1, keepdims=True) * inwards
        trial = shears - scale / (1e-2 * model.unit) * slips
        limit = (
            model.friction * pressing.clip(0) / np.linalg.norm(trial, axis=1)[:, None].clip(1e-300)
        )
        self.note("friction law", np.abs(shears - trial * limit.clip(0, 1)) / scale)
        self.note("friction law", -pressing / scale)
        return nodes

    def against_pad(self, block, pad):
        heights = griddata(pad[:, :-1].squeeze(), pad[:, -1], block[:, :-1].squeeze())
        self.note("overlap of a pair", np.nan_to_num(heights - block[:, -1]))


def measures(model):
    """Run a model's path. Return its worst measures, and the linearisations of each state."""
    path = Path(model)
    checks, problem, counts = Checks(path), path.problem, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        for press, push in path.states:
            path.set(press, push)
            problem.solve()
            problem.advance()
            checks.state(loaded=press > 0)
            counts.append(problem.report.linearisations)
            if model.family == "floating" and model.pushes_off and push:
                # The fluid presses as the weight does, so friction holds twice that.
                path.weight.value += path_excess(model)
                try:
                    problem.solve()
                    checks.note("false verdicts", 1)
                except ValueError as error:
                    checks.note("false verdicts", "no equilibrium" not in str(error))
                counts.append(problem.report.linearisations)
    texts = [str(each.message) for each in caught if each.category is UserWarning]
    checks.note("warnings", sum("touches at only" not in text for text in texts))
    return checks.found, counts


def path_excess(model):
    share = 3 * model.friction + 0.05
    return model.modulus / model.unit * model.squeeze * share * model.axes @ model.along


def failures(found):
    return {name: value for name, value in found.items() if value > BOUNDS[name]}


if __name__ == "__main__":
    for seed in map(int, sys.argv[1:]):
        result = measures(model := Model(seed))
        if COMM.rank == 0:
            print(model, *result, failures(result[0]), sep="\n")
