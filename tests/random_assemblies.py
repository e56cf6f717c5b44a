"""Random assemblies, and checks of their solutions that know nothing of how contact is enforced.

`python tests/random_assemblies.py 17 18` prints every measure of those seeds. In a script:

    model = Model(17)  # Keywords replace what was drawn, as in `friction=0.0`.
    solution = solve(model, "facing")  # It holds the `problem`.
    print(model, measures(solution))

A model is drawn with a size and a modulus near 1, and its last axis up. The solver gets it turned,
moved and in other units; the checks take the solution back.
"""

import sys
import warnings
from dataclasses import dataclass
from itertools import combinations, pairwise, permutations, product
from typing import NamedTuple

import basix
import numpy as np
import reference
from assemblies import Assembly, grid
from cases import CELLS, COMM, dimension, rotation
from dolfinx import mesh

import dolfinx_contact_mg as cmg

STIFF = 1e4
BOUNDS = {
    # Shares of the elastic displacement. Contact holds in the mean over a facet, and a coarse facet
    # cannot follow the dent of an edge. A contact that is missed overlaps by 1.
    "overlap": 0.3,
    # The largest nodal force or pressure away from any touch, as a share of the largest of all.
    # Only the solver's tolerance and another rule of quadrature leave any.
    "force across air": 0.01,
    "pressure across air": 0.01,
    # Shares of the load. Only the tolerance enters sums of forces, and leaves up to 1e-4.
    "balance of forces": 1e-3,
    "reported forces": 1e-3,
    # A lever, as a share of the size, beyond what small sliding neglects.
    "balance of moments": 2e-3,
    # Shear over normal force, beyond the friction. The mean normal at a tilt of 1 degree has 0.009.
    "lean": 2e-3,
    # The flat yields by 1e-4. The rest is a condition in the mean against one at the nodes.
    "rigid plane": 0.02,
    # Facets that do not touch must not matter, but friction's iteration may stop elsewhere.
    "facing sides": 0.01,
    "warnings": 0,
}
# Skins touch if they are closer than this share of the elastic displacement, as for the overlap.
TOUCH = BOUNDS["overlap"]


@dataclass
class Part:
    """Cells on a rectangular grid with the points `at`, which are moved to `x`."""

    cells: np.ndarray
    at: np.ndarray
    x: np.ndarray
    level: int = 0  # How many interfaces lie below it.
    halves: np.ndarray | int = 0  # Of a part that touches itself, 1 in the cells of one half.

    def plane(self, axis, value):
        return np.isclose(self.at[:, axis], value)

    @property
    def bottom(self):
        return self.plane(-1, self.at[:, -1].min())

    @property
    def top(self):
        return self.plane(-1, self.at[:, -1].max())


class Model:
    """The assembly of a seed. A side is the index of a part and a mask of its points.

    Attributes:
        drawn: The parameters, which are attributes too.
        pairs: The pairs of sides that face each other.
        supports: The clamped side, and the driven one unless the parts float.
        is_level: Whether the first part touches only where one of the two sides is a level flat.
        on_flat: Whether there are two parts, of which the first is a flat wider than the second.
    """

    def __init__(self, seed, **changes):
        self.seed, self.drawn, self._changes = seed, {}, changes
        self._rng = np.random.default_rng(seed)
        family = self.choose("family", [list(FAMILIES)[seed % len(FAMILIES)]])
        self.choose("cell", CELLS[2:] if family == "crossing" else CELLS[:2] * 2 + CELLS[2:])
        self.dim = dim = dimension(self.cell)
        self.chance("hyperelastic", 0.1)
        self.chance("axisymmetric", 0.15 * (dim == 2 and not self.hyperelastic))
        self.choose("degree", [1] if self.hyperelastic and dim == 3 else [1, 1, 2])
        self.chance("floating", 0.35 * (family in STANDING))
        # Under large deformation, a loose part without friction slides off the slightest slope.
        is_loose = self.floating or family in ("sheets", "wall")
        must_hold = self.hyperelastic and is_loose
        self.choose("friction", [0.1, 0.3, 0.6] + [0.0] * (0 if must_hold else 4))
        self.draw("strain", 1e-5, 2e-3 if family == "sheets" else 1e-2, log=True)
        # Small sliding pairs distant surfaces rightly only across a flat, and a fork would bend.
        may_be_far = family != "fork" and (family != "crossing" or self.hyperelastic)
        starts = ["touching", "overlapping"] + ["near", "far"][: 1 + may_be_far] * (not must_hold)
        self.choose("start", starts)
        self.choose("statement", ["facing", "skins", "everywhere"])
        self.draw("poisson", 0.0, 0.4)
        self.parts, self.pairs, self.supports = [], [], None
        self.is_level, self.on_flat = True, False
        share = {"touching": 0.0, "overlapping": -0.5, "near": 1.5}.get(self.start)
        self.gap = self._rng.uniform(0.6, 1.5) if share is None else share * self.strain
        FAMILIES[family](self)
        self._load()
        self._place()

    def __str__(self):
        drawn = ", ".join(f"{name}={value!r}" for name, value in self.drawn.items())
        return f"Model({self.seed}, {drawn})"

    def _keep(self, name, value):
        self.drawn[name] = self._changes.get(name, value)
        setattr(self, name, self.drawn[name])
        return self.drawn[name]

    def choose(self, name, values):
        return self._keep(name, values[int(self._rng.random() * len(values))])

    def chance(self, name, probability):
        return self._keep(name, bool(self._rng.random() < probability))

    def draw(self, name, low, high, log=False):
        share = self._rng.random()
        value = low * (high / low) ** share if log else low + (high - low) * share
        return self._keep(name, float(f"{value:.3g}"))

    def add(self, across, up, deep=(-0.5, 0.5), level=0, hole=None):
        """Add a box with grid lines at these coordinates, less the cells that `hole` marks."""
        low, high = [(0.06, 0.14), (0.1, 0.2), (0.2, 0.33), (0.3, 0.5)][
            2 * (self.dim - 2) + self.degree - 1
        ]
        size = self.draw(f"h{len(self.parts)}", low, high)
        lines = [
            np.unique(
                np.concatenate(
                    [np.linspace(a, b, int(np.ceil((b - a) / h)) + 1) for a, b in pairwise(marks)]
                )
            )
            for marks, h in [*[(across, size), (deep, size)][: self.dim - 1], (up, 1.3 * size)]
        ]
        cells, at = grid(
            self.cell,
            [len(line) - 1 for line in lines],
            lambda x: np.column_stack(
                [
                    line[np.rint(t * (len(line) - 1)).astype(int)]
                    for line, t in zip(lines, x.T, strict=True)
                ]
            ),
        )
        if hole:
            cells = cells[~hole(at[cells].mean(axis=1))]
        used, cells = np.unique(cells, return_inverse=True)
        self.parts.append(Part(cells, at[used], at[used], level))
        return self.parts[-1]

    def put_on_flat(self):
        """Put a wider flat under the only part."""
        (part,) = self.parts
        part.x[:, -1] -= part.x[:, -1].min()
        margins = self._rng.uniform(0.15, 0.35, (2, self.dim))
        spans = np.transpose([part.x.min(axis=0) - margins[0], part.x.max(axis=0) + margins[1]])
        flat = self.add(spans[0], (-0.5, 0), spans[1])
        part.level, self.parts, self.on_flat = 1, [flat, part], True
        self.pairs = [((1, part.bottom), (0, flat.top))]

    def _load(self):
        count, levels = len(self.parts), max(part.level for part in self.parts)
        for part in self.parts * (levels > 0):
            share = part.level // levels if self.start == "far" else part.level / levels
            part.x[:, -1] += share * self.gap
        self.moduli = np.array([self.draw(f"E{k}", 0.1, 10, log=True) for k in range(count)])
        if self.chance("stiff_flat", 0.4 * (self.on_flat and not self.floating)):
            self.moduli[0] = STIFF * self.moduli[1]
        self.supports = self.supports or [
            (0, self.parts[0].bottom),
            (count - 1, self.parts[-1].top),
        ]
        self.supports = self.supports[: 2 - self.floating]
        up = np.eye(self.dim)[-1]
        self.weight = -self.floating * self.strain * self.moduli.min() * up
        self.travel = -(self.gap + self.strain) * up
        self.travel[0] = self.strain * self.choose(
            "drag", [0.0, 0.3, -0.3] if self.is_level else [0]
        )
        self.chance("swapped", 0.5)

    def _place(self):
        self.draw("unit", 1e-4, 1e3, log=True)
        self.draw("modulus", 1e-3, 1e11, log=True)
        self.axes = np.eye(self.dim)
        if self.chance("turned", 0.8 * (not self.axisymmetric)):
            self.axes = rotation(self.dim, self.seed)
        self.offset = self.choose("distance", [0, 1, 100]) * self._rng.normal(size=self.dim)
        if self.axisymmetric:
            self.offset[0] = self.draw("bore", 0.3, 3) - min(p.x[:, 0].min() for p in self.parts)

    def placed(self, x):
        return self.unit * (x @ self.axes.T + self.offset)


def turned(x, degrees, first, second):
    cos, sin, result = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), x.copy()
    result[:, [first, second]] = x[:, [first, second]] @ [[cos, sin], [-sin, cos]]
    return result


def sharpen(part, rise):
    """Raise the bottom of a part of height 1, and keep its top."""
    part.x[:, -1] += rise * (1 - part.at[:, -1])


def slope(degrees):
    return np.tan(np.radians(degrees))


def tilted(model):
    part = model.add((-0.5, 0.5), (0, 1))
    part.x = turned(part.x, model.draw("tilt", 1, 45, log=True), 0, -1)
    if model.dim == 3 and model.chance("on_corner", 0.5):
        part.x = turned(part.x, model.draw("second_tilt", 1, 25, log=True), 1, 2)
    model.put_on_flat()


def ridge(model, low, high):
    left, right = (slope(model.draw(name, low, high)) for name in ("left", "right"))
    part = model.add((-min(0.5, 0.5 / left), 0, min(0.5, 0.5 / right)), (0, 1))
    sharpen(part, np.maximum(-left * part.at[:, 0], right * part.at[:, 0]))
    model.put_on_flat()


def trapezoid(model):
    part = model.add((-0.5, 0.5), (0, 0.8))
    part.x[:, :-1] *= 1 + model.draw("flare", -0.6, 1.0) * part.at[:, -1:]
    model.put_on_flat()


def chamfer(model):
    part = model.add((-0.65, -0.4, 0.4, 0.65), (0, 1))
    sharpen(part, slope(model.draw("angle", 5, 50)) * np.maximum(abs(part.at[:, 0]) - 0.4, 0))
    model.put_on_flat()


def crossing(model):
    """Two ridges cross, between their nodes."""
    for level, name in enumerate(["lower", "upper"]):
        part = model.add((-0.5, 0, 0.5), (0, 1), level=level)
        sharpen(part, slope(model.draw(name, 10, 45)) * abs(part.at[:, 0]))
        part.x[:, 1] += model.draw(f"shift{level}", -0.15, 0.15)
    lower, upper = model.parts
    lower.x, upper.x = (
        turned(lower.x, 180, 0, 2),
        turned(upper.x, model.draw("angle", 40, 90), 0, 1),
    )
    model.pairs, model.is_level = [((1, upper.bottom), (0, lower.bottom))], False
    model.supports = [(0, lower.top), (1, upper.top)]


def peg(model):
    """A peg stands on the floor of a pocket. Without clearance it swells against the walls."""
    # A snug peg that came from afar would slide far along the walls.
    half = 0.4 - model.choose("clearance", [0.03, 0.1] + [0.0] * (model.start != "far"))
    marks = (-0.7, -0.4, 0.4, 0.7)
    cup = model.add(
        marks, (-0.4, 0, 0.4), marks, hole=lambda x: (abs(x[:, :-1]) < 0.4).all(1) & (x[:, -1] > 0)
    )
    part = model.add((-half, half), (0, 0.9), (-half, half), level=1)
    pocket = (abs(cup.at[:, :-1]) < 0.401).all(axis=1) & (cup.at[:, -1] >= 0)
    model.pairs = [((1, part.bottom), (0, pocket & cup.plane(-1, 0)))]
    if not model.clearance:
        model.pairs, model.is_level = [((1, ~part.top), (0, pocket))], False


def step(model):
    """Two parts meet on both treads of a step, and their risers stay apart."""
    rise, clear = model.draw("rise", 0.1, 0.4), model.draw("clearance", 0.03, 0.1)
    lower = model.add((-0.8, 0, 0.8), (-0.5, 0, rise), hole=lambda x: (x[:, [0, -1]] > 0).all(1))
    upper = model.add(
        (-0.65, clear, 0.65),
        (0, rise, 0.9),
        level=1,
        hole=lambda x: (x[:, 0] < clear) & (x[:, -1] < rise),
    )
    treads = [(upper.bottom, lower.plane(-1, 0)), (upper.plane(-1, rise), lower.top)]
    model.pairs = [((1, above), (0, below)) for above, below in treads]


def overhang(model):
    """The upper block's centre stays over the lower block. In 3D their edges cross."""
    lower, upper = model.add((-0.6, 0.6), (-0.6, 0)), model.add((-0.5, 0.5), (0, 0.6), level=1)
    if model.dim == 3:
        upper.x = turned(upper.x, model.choose("angle", [0, 10, 45]), 0, 1)
    upper.x[:, 0] += model.draw("shift", 0.1, 0.35)
    model.pairs = [((1, upper.bottom), (0, lower.top))]


def sheets(model):
    """Sheets much thinner than their facets are wide lie between two blocks."""
    thickness, count = model.draw("thickness", 0.01, 0.05), model.choose("count", [2, 3])
    heights = [-0.4, *(thickness * np.arange(count + 1)), 0.5]
    for level, up in enumerate(pairwise(heights)):
        half = model.choose(f"half{level}", [0.5, 0.5, 0.55])
        part = model.add((-half, half), up, level=level)
        if level:
            model.pairs.append(((level, part.bottom), (level - 1, model.parts[-2].top)))


def wall(model):
    """Each course has one block fewer than the one below. Its joints are open or closed."""
    joint, courses = model.choose("joint", [0.0, 0.04]), 5 - model.dim
    base = model.add((-0.4 * courses - 0.2, 0.4 * courses + 0.2), (-0.3, 0), (-0.4, 0.4))
    below = [(0, base)]
    for level in range(1, courses + 1):
        course, count = [], courses + 1 - level
        for place in range(count):
            left, k = 0.8 * (place - count / 2), len(model.parts)
            across = (left + joint / 2, left + 0.8 - joint / 2)
            part = model.add(across, (0.4 * (level - 1), 0.4 * level), (-0.3, 0.3), level)
            for j, other in below if level == 1 else below[place : place + 2]:
                model.pairs.append(((k, part.bottom), (j, other.top)))
            if course and not joint:
                model.pairs.append(
                    ((k, part.plane(0, left)), (k - 1, course[-1][1].plane(0, left)))
                )
            course.append((k, part))
        below = course


def fork(model):
    """The prongs of one part end in jaws, which are pinched together."""
    part = model.add(
        (-1.2, -0.9, -0.4, 0, 0.6),
        (-0.45, -0.15, 0, 0.15, 0.45),
        (-0.3, 0.3),
        hole=lambda x: (x[:, 0] > -0.9) & (abs(x[:, -1]) < 0.15),
    )
    along, up = part.at[:, 0], part.at[:, -1]
    closing = np.interp(along, [-0.4, 0], [0, 0.15 - model.gap / 2])
    part.x[:, -1] -= np.sign(up) * closing * (0.45 - abs(up)) / 0.3
    part.x[:, 0] += model.draw("overbite", 0, 0.2) * np.maximum(along + 0.4, 0) * (up > 0)
    part.halves, jaws = (up[part.cells].mean(axis=1) > 0).astype(int), along >= 0
    model.pairs = [((0, jaws & part.plane(-1, 0.15)), (0, jaws & part.plane(-1, -0.15)))]
    model.supports = [(0, jaws & part.bottom), (0, jaws & part.top)]


FAMILIES = {
    "tilted": tilted,
    "wedge": lambda model: ridge(model, 10, 45),
    "knife": lambda model: ridge(model, 50, 70),
    "roof": lambda model: ridge(model, 1, 8),
    **{
        f.__name__: f
        for f in (trapezoid, chamfer, crossing, peg, step, overhang, sheets, wall, fork)
    },
}
STANDING = {"trapezoid", "chamfer", "peg", "step", "overhang", "sheets", "wall"}


class Solution(NamedTuple):
    model: Model
    statement: str
    problem: cmg.PrimalProblem | cmg.HyperelasticProblem
    supports: list  # The facets of each.
    pairs: list  # For each Contact of two sides, the parts of `where` and of `against`.
    warnings: list

    def unscaled(self, force):
        model = self.model
        return (
            force @ model.axes / model.modulus / model.unit ** (model.dim - 1 + model.axisymmetric)
        )

    def reactions(self):
        return self.unscaled(np.array([self.problem.reaction(side) for side in self.supports]))


def solve(model, statement=None):
    """Solve with "facing" sides, whole "skins", "everywhere", or a rigid "plane" for the flat."""
    statement = statement or model.statement
    assembly = Assembly(model.cell, [(part.cells, model.placed(part.x)) for part in model.parts])
    domain, starts = assembly.hierarchy.mesh, np.cumsum([0, *(len(p.x) for p in model.parts)])
    skins = [assembly.side(k, lambda x: np.full(x.shape[1], True)) for k in range(len(model.parts))]

    def facets(k, mask):
        corners = mesh.entities_to_geometry(domain, model.dim - 1, skins[k])
        return skins[k][mask[domain.geometry.input_global_indices[corners] - starts[k]].all(axis=1)]

    sides = [pair[:: -1 if model.swapped else 1] for pair in model.pairs]
    pairs, friction = [(a[0], b[0]) for a, b in sides], model.friction
    if statement == "facing":
        contacts = [
            cmg.Contact(facets(*a), against=facets(*b), friction=friction) for a, b in sides
        ]
    elif statement == "skins":
        pairs = list(dict.fromkeys(pairs))
        contacts = [cmg.Contact(skins[a], against=skins[b], friction=friction) for a, b in pairs]
    elif statement == "everywhere":
        pairs, contacts = [], [cmg.Contact.everywhere(friction=friction)]
    else:
        plane = cmg.Plane(model.placed(np.zeros(model.dim)), model.axes[:, -1])
        pairs, where = [], facets(*model.pairs[0][0])
        contacts = [cmg.Contact(where, obstacle=plane, friction=friction)]
    supports = [facets(*side) for side in model.supports]
    moves = [np.zeros(model.dim), model.unit * model.axes @ model.travel]
    body = cmg.ElasticBody(
        assembly.hierarchy,
        cmg.Material.from_young(dict(enumerate(model.modulus * model.moduli)), model.poisson),
        displacements=list(zip(supports, moves, strict=False)),
        body_force=model.modulus / model.unit * model.axes @ model.weight,
        contacts=contacts,
        axisymmetric=model.axisymmetric,
    )
    kind = cmg.HyperelasticProblem if model.hyperelastic else cmg.PrimalProblem
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", UserWarning)
        problem = kind(body, degree=model.degree)
        problem.solve()
    said = [str(warning.message) for warning in seen if issubclass(warning.category, UserWarning)]
    return Solution(model, statement, problem, supports, pairs, said)


def dot(a, b):
    return np.einsum("...i,...i", a, b)


def distances(points, simplices):
    """Return the distance of each point from its segment or triangle."""
    origin, edges = simplices[:, 0], simplices[:, 1:] - simplices[:, :1]
    if simplices.shape[1] == 2:
        share = np.clip(dot(points - origin, edges[:, 0]) / dot(edges[:, 0], edges[:, 0]), 0, 1)
        return np.linalg.norm(points - origin - share[:, None] * edges[:, 0], axis=1)
    normal, result, over = np.cross(edges[:, 0], edges[:, 1]), np.inf, True
    for a, b in ((0, 1), (1, 2), (2, 0)):
        result = np.minimum(result, distances(points, simplices[:, [a, b]]))
        over &= (
            dot(np.cross(simplices[:, b] - simplices[:, a], points - simplices[:, a]), normal) > 0
        )
    height = abs(dot(points - origin, normal)) / np.linalg.norm(normal, axis=1)
    return np.where(over, height, result)


def crossings(first, second):
    """Return which pairs of segments are closest between their ends, and the two points."""
    a, b, offset = (
        first[:, 1] - first[:, 0],
        second[:, 1] - second[:, 0],
        second[:, 0] - first[:, 0],
    )
    normal = np.cross(a, b)
    area = dot(normal, normal) + 1e-300
    s, t = (dot(np.cross(offset, edge), normal) / area for edge in (b, a))
    kept = (np.minimum(s, t) > 0) & (np.maximum(s, t) < 1) & (area > 1e-6 * dot(a, a) * dot(b, b))
    return kept, (first[:, 0] + s[:, None] * a)[kept], (second[:, 0] + t[:, None] * b)[kept]


def close_pairs(first, second, reach):
    """Return the pairs of simplices whose boxes come within `reach`."""
    near = np.full((len(first), len(second)), True)
    for a, b in zip(first.T, second.T, strict=True):
        near &= a.min(axis=0)[:, None] - reach <= b.max(axis=0)
        near &= a.max(axis=0)[:, None] + reach >= b.min(axis=0)
    return np.nonzero(near)


def inside(points, skin):
    """Tell which points lie in a closed skin: a ray from them crosses it an odd number of times."""
    slant = np.array([0.0137, 0.0071])[: points.shape[1] - 1]  # So that no ray runs along an edge.
    start, shadow = (x[..., :-1] - slant * x[..., -1:] for x in (points, skin))
    i, j = close_pairs(start[:, None], shadow, 0.0)
    corners = shadow[j] - start[i, None]
    a, b = np.roll(corners, 1, axis=1), np.roll(corners, 2, axis=1)
    if len(slant) == 1:
        weights = a[..., 0] * [1, -1]
    else:
        weights = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    weights *= np.sign(weights[:, :1])
    hit = (weights > 0).all(axis=1) & (dot(weights, skin[j, :, -1] - points[i, -1:]) > 0)
    return np.bincount(i[hit], minlength=len(points)) % 2 == 1


def depth(points, skin):
    """Return how deep the deepest point lies in a skin."""
    points = points[close_pairs(points[:, None], skin.reshape(1, -1, skin.shape[2]), 0.0)[0]]
    points = np.unique(points, axis=0)
    points = points[inside(points, skin)]
    result, reach = np.full(len(points), np.inf), 1e-5
    while len(far := np.flatnonzero(np.isinf(result))):
        i, j = close_pairs(points[far, None], skin, reach)
        lengths = distances(points[far[i]], skin[j])
        np.minimum.at(result, far[i], np.where(lengths <= reach, lengths, np.inf))
        reach *= 30
    return result.max(initial=0.0)


def meeting(first, second, reach):
    """Return how deep one skin lies in another, and which simplices of each come within `reach`."""
    dim = first.shape[2]
    near = [
        close_pairs(a, b.reshape(1, -1, dim), reach)[0]
        for a, b in ((first, second), (second, first))
    ]
    i, j = close_pairs(first[near[0]], second[near[1]], reach)
    i, j = near[0][i], near[1][j]
    a, b = first[i], second[j]
    apart = np.min([distances(p[:, k], q) for p, q in ((a, b), (b, a)) for k in range(dim)], axis=0)
    probes = [[skin.reshape(-1, dim), skin.mean(axis=1)] for skin in (first, second)]
    for ends, other_ends in product(combinations(range(3), 2), repeat=2) if dim == 3 else ():
        kept, *points = crossings(a[:, ends], b[:, other_ends])
        lengths = np.linalg.norm(points[0] - points[1], axis=1)
        apart[kept] = np.minimum(apart[kept], lengths)
        for found, new in zip(probes, points, strict=True):
            found.append(new[lengths > reach / 10])  # Closer ones cannot be deep.
    deepest = max(depth(np.vstack(probes[0]), second), depth(np.vstack(probes[1]), first))
    return deepest, i[apart <= reach], j[apart <= reach]


class State:
    """A whole solution on every rank, in the frame and the units in which its model was drawn."""

    def __init__(self, solution):
        self.model = model = solution.model
        V = solution.problem.u.function_space
        self.element, topology = V.element.basix_element, V.mesh.topology
        owned = topology.index_map(model.dim).size_local
        cells = V.dofmap.index_map.local_to_global(V.dofmap.list[:owned].ravel())
        self.cells = reference.gather(cells).reshape(-1, self.element.dim)
        order = reference.gather(topology.original_cell_index[:owned])
        parts = list(enumerate(model.parts))
        self.pieces = np.hstack([np.full(len(p.cells), 2 * k) + p.halves for k, p in parts])[order]
        self.x = (reference.points(V) / model.unit - model.offset) @ model.axes
        u = reference.values(solution.problem.u)
        self.u = u.reshape(self.x.shape) @ model.axes / model.unit
        self.pressure = reference.values(solution.problem.pressure)
        self.part = np.zeros(len(self.x), int)
        self.part[self.cells] = self.pieces[:, None] // 2
        self.held = [reference.nodes_on(V, facets) for facets in solution.supports]

    def nodal_forces(self):
        """Return the internal forces less the weight: what supports and contacts must supply."""
        model, dim = self.model, self.model.dim
        points, weights = basix.make_quadrature(self.element.cell_type, 2 * model.degree)
        table = self.element.tabulate(1, points)[..., 0]
        x, u = self.x[self.cells], self.u[self.cells]
        jacobian = np.einsum("cni,jqn->cqij", x, table[1:], optimize=True)
        slopes = table[1:].transpose(1, 2, 0) @ np.linalg.inv(jacobian)
        volume = weights * abs(np.linalg.det(jacobian))
        H, eye = np.zeros((*volume.shape, 3, 3)), np.eye(3)
        H[..., :dim, :dim] = u.mT[:, None] @ slopes
        if model.axisymmetric:
            radius = x[..., 0] @ table[0].T + model.offset[0]
            H[..., 2, 2], volume = u[..., 0] @ table[0].T / radius, 2 * np.pi * radius * volume
        mu = model.moduli[self.pieces // 2, None, None, None] / (2 + 2 * model.poisson)
        ratio = 2 * model.poisson / (1 - 2 * model.poisson)
        if model.hyperelastic:
            inverse, swelling = np.linalg.inv(eye + H).mT, np.log(np.linalg.det(eye + H))
            stress = mu * (eye + H - inverse + ratio * swelling[..., None, None] * inverse)
        else:
            stress = mu * (H + H.mT + ratio * np.einsum("cqii", H)[..., None, None] * eye)
        stress = stress * volume[..., None, None]
        local = (slopes @ stress[..., :dim, :dim].mT).sum(axis=1)
        local -= (volume @ table[0])[..., None] * model.weight
        if model.axisymmetric:
            local[..., 0] += (stress[..., 2, 2] / radius) @ table[0]
        forces = np.zeros_like(self.x)
        np.add.at(forces, self.cells, local)
        return forces

    def elastic_displacement(self):
        """Return the interference, or under weight the most that a part's nodes move apart."""
        if not self.model.floating:
            return self.model.strain
        parts = (self.u[self.part == k] for k in range(len(self.model.parts)))
        return max(np.linalg.norm(np.ptp(u, axis=0)) for u in parts)

    def skin(self, piece):
        """Return the nodes of a piece's facets, their outward normals and deformed simplices."""
        dim, kind = self.model.dim, self.element.cell_type
        cells, corners = self.cells[self.pieces == piece], np.array(basix.topology(kind)[dim - 1])
        keys = np.sort(cells[:, corners], axis=2).reshape(-1, corners.shape[1])
        _, first, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
        cell, side = np.divmod(first[counts == 1], len(corners))
        cells = cells[cell]
        nodes = np.take_along_axis(
            cells, np.array(self.element.entity_closure_dofs[dim - 1])[side], 1
        )
        # Four chords follow a quadratic edge to a sixteenth of its sag.
        n = self.model.degree**2
        steps = [np.eye(dim - 1)[list(order)] for order in permutations(range(dim - 1))]
        paths = np.array([np.vstack([np.zeros(dim - 1), edges.cumsum(axis=0)]) for edges in steps])
        lattice = np.vstack([start + paths for start in product(range(n), repeat=dim - 1)]) / n
        if corners.shape[1] == 3:
            lattice = lattice[np.diff(lattice.mean(axis=1))[:, 0] < 0] @ [[1, 0], [-1, 1]]
        vertices = basix.geometry(kind)[corners]
        points = vertices[:, :1] + lattice.reshape(-1, dim - 1) @ (
            vertices[:, 1:dim] - vertices[:, :1]
        )
        table = np.array([self.element.tabulate(0, p)[0, ..., 0] for p in points])
        simplices = (table[side] @ (self.x + self.u)[cells]).reshape(len(cells), -1, dim, dim)
        normals = np.linalg.svd(simplices[:, 0, 1:] - simplices[:, 0, :1])[2][:, -1]
        outward = self.x[nodes].mean(axis=1) - self.x[cells].mean(axis=1)
        return nodes, normals * np.sign(dot(normals, outward))[:, None], simplices

    def touch(self, reach):
        """Return the deepest overlap, and a mask of the nodes that may carry a contact's force."""
        skins = [self.skin(piece) for piece in np.unique(self.pieces)]
        dim, deepest, may_carry = self.model.dim, 0.0, np.full(len(self.x), False)
        for pair in combinations(skins, 2):
            overlap, *near = meeting(*(skin[2].reshape(-1, dim, dim) for skin in pair), reach)
            deepest = max(deepest, overlap)
            if not len(near[0]):
                continue
            touching = [
                np.unique(i // skin[2].shape[1]) for i, skin in zip(near, pair, strict=True)
            ]
            # A multiplier spreads over a facet of one side, and from there over one of the other.
            spread = sum(
                np.linalg.norm(np.ptp(self.x[skin[0][i]], axis=1), axis=1).max()
                for i, skin in zip(touching, pair, strict=True)
            )
            for i, (nodes, normals, _) in zip(touching, pair, strict=True):
                centres = self.x[nodes].mean(axis=1)
                close = np.linalg.norm(centres[:, None] - centres[i], axis=2) < spread
                # It does not reach the back of a sheet.
                may_carry[nodes[(close & (normals @ normals[i].T > -0.5)).any(axis=1)]] = True
        return deepest, may_carry


def measures(solution):
    """Return those measures in `BOUNDS` that need no other solution. Collective."""
    model, problem, state = solution.model, solution.problem, State(solution)
    elastic, forces = state.elastic_displacement(), state.nodal_forces()
    reactions = np.array([forces[nodes].sum(axis=0) for nodes in state.held])
    forces[np.concatenate(state.held)] = 0
    on_parts = np.array([forces[state.part == k].sum(axis=0) for k in range(len(model.parts))])
    sizes = np.linalg.norm(forces, axis=1)
    load = max(*np.linalg.norm([*on_parts, *reactions], axis=1), sizes.max(), 1e-300)
    deepest, may_carry = state.touch(TOUCH * elastic)
    result = {"overlap": deepest / elastic}
    for name, values in (("force", sizes), ("pressure", abs(state.pressure))):
        result[f"{name} across air"] = values[~may_carry].max(initial=0) / max(values.max(), 1e-300)

    # A ring balances its radial forces by itself.
    axes = slice(int(model.axisymmetric), None)
    errors = [solution.reactions() - reactions]
    if solution.pairs:  # Each part is held by what the contacts report.
        reported = np.zeros_like(on_parts)
        for (a, b), force in zip(solution.pairs, solution.unscaled(problem.forces), strict=True):
            reported[a] += force
            reported[b] -= force
        errors.append(reported - on_parts)
    result["reported forces"] = abs(np.vstack(errors)[:, axes]).max() / load
    if solution.statement == "everywhere" and len(model.parts) == 2:
        total = solution.unscaled(
            sum((item.force for item in problem.interfaces), np.zeros(model.dim))
        )
        error = min(abs(total - force)[axes].max() for force in on_parts)
        result["reported forces"] = max(result["reported forces"], error / load)
    if solution.statement != "plane":
        result["balance of forces"] = abs(on_parts.sum(axis=0)[axes]).max() / load
    if solution.statement != "plane" and not model.axisymmetric:
        moments = (state.x + state.u).T @ forces
        # Forces that are paired before the parts slide act that far apart afterwards.
        result["balance of moments"] = max(abs(moments - moments.T).max() / load - 2 * elastic, 0.0)

    # Under large deformation a soft flat has a dent, whose slopes push sideways.
    if model.is_level and len(on_parts) > 1 and (model.stiff_flat or not model.hyperelastic):
        force = -on_parts[0] if solution.statement != "plane" else on_parts[1]
        lean = np.linalg.norm(force[:-1]) / max(force[-1], 1e-300)
        result["lean"] = max(lean - model.friction, 0.0)
    result["warnings"] = sum("touches at only" not in text for text in solution.warnings)
    return result


def compared(solution):
    """Return the measures that solve the model again, stated in another way. Collective."""
    model, result = solution.model, {}
    # The weight alone fixes the reaction of floating parts.
    is_wider = solution.statement in ("skins", "everywhere") and not model.floating
    others = [("facing sides", "facing", is_wider), ("rigid plane", "plane", model.stiff_flat)]
    for name, statement, applies in others:
        if applies and statement != solution.statement:
            own, other = solution.reactions()[1], solve(model, statement).reactions()[1]
            result[name] = np.linalg.norm(own - other) / max(np.linalg.norm(other), 1e-300)
    return result


def failures(found):
    return [
        f"{name} is {value:.3g}, above {BOUNDS[name]}"
        for name, value in found.items()
        if not value <= BOUNDS[name]
    ]


def check(model):
    """Solve a model, and assert every bound. Collective."""
    try:
        solution = solve(model)
        missed = failures(measures(solution) | compared(solution))
    except Exception as error:
        error.add_note(str(model))
        raise
    assert not missed, "\n".join(
        [f"{model.family}: {'; '.join(missed)}", str(model), *solution.warnings]
    )


if __name__ == "__main__":
    for seed in sys.argv[1:]:
        solved = solve(Model(int(seed)))
        values = measures(solved) | compared(solved)
        if COMM.rank == 0:
            lines = [f"  {name}: {value:.3g}" for name, value in values.items()]
            print(solved.model, *lines, *solved.warnings, *failures(values), sep="\n")
