"""Contact between curved meshed bodies, against exact and published solutions."""

import numpy as np
import pytest
from assemblies import Assembly, grid, on, solved
from cases import known_miss
from dolfinx import fem

import dolfinx_contact_mg as cmg

parallel, slow = pytest.mark.parallel, pytest.mark.slow
PUNCH = "It sinks 2.0 % too far, and without friction the pressure is 4.7 % lower."
young = cmg.Material.from_young


def rings(overlap, order, counts=(27, 39)):
    def ring(inner, outer):
        return lambda x: (
            (inner + (outer - inner) * x[:, :1])
            * np.hstack([f(np.pi / 2 * x[:, 1:]) for f in (np.cos, np.sin)])
        )

    radii = (0.2, 0.6 + overlap), (0.6, 1.0)
    parts = [
        grid("quadrilateral", (8, n), ring(*r), order) for n, r in zip(counts, radii, strict=True)
    ]
    assembly = Assembly("quadrilateral", parts, 0, order)
    sides = [assembly.side(k, lambda x: abs(np.hypot(x[0], x[1]) - 0.6) < 0.01) for k in (0, 1)]
    keywords = {
        "displacements": [("xmin", (0, None)), ("ymin", (None, 0))],
        "contacts": [cmg.Contact(sides[0], against=sides[1])],
    }
    return assembly.hierarchy, sides, keywords


@parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_a_press_fit_has_lames_pressure_at_every_node(degree):
    hierarchy, sides, keywords = rings(6e-4, 2)
    problem = solved(cmg.ElasticBody(hierarchy, young(1e9, 0.2), **keywords), degree=degree)
    for side in sides:
        assert on(problem.pressure, side)[1] == pytest.approx(0.6 * 514403.3, rel=0.01)
    assert problem.contact_area == pytest.approx(0.3 * np.pi, rel=2e-3)


@parallel
def test_a_press_fit_of_polygons_warns():
    hierarchy, _, keywords = rings(6e-4, 1)
    with pytest.warns(UserWarning, match="meet as polygons"):
        solved(cmg.ElasticBody(hierarchy, young(1e9, 0.2), **keywords))


@parallel
def test_the_ring_in_a_ring():
    """SSNP167 of code_aster's validation manual."""
    hierarchy, sides, keywords = rings(0.0, 2)

    def wave(x):
        return np.cos(2 * np.arctan2(x[1], x[0]))

    outside = (lambda x: np.hypot(x[0], x[1]) > 0.999, lambda x: 1e7 + 1e5 * wave(x))
    problem = solved(
        cmg.ElasticBody(hierarchy, young(1e9, 0.2), pressures=[outside], **keywords), degree=2
    )
    (x, pressure), u = on(problem.pressure, sides[0]), on(problem.u, sides[0])
    assert pressure == pytest.approx(9259259.26 + 135717.91 * wave(x.T), rel=0.002)
    assert (u[0] * u[1]).sum(axis=1) / 0.6 == pytest.approx(
        -5.33333e-3 - 1.84033e-4 * wave(u[0].T), rel=0.002
    )


def graded(x, growth):
    return np.expm1(growth * x) / np.expm1(growth)


@slow(friction=0, tolerance=0.02)
@parallel(tolerance=0.05)
@pytest.mark.parametrize(
    ("friction", "sink", "stress"), [(0, -0.130734, -91.10), (0.1, -0.128580, -88.67)]
)
@pytest.mark.parametrize("tolerance", [0.05, pytest.param(0.02, marks=known_miss(PUNCH))])
def test_the_rounded_punch(friction, sink, stress, tolerance):
    """NAFEMS's second contact benchmark, with code_aster's values. The aim is 2 %."""

    def punch(x):
        r = np.where(
            x[:, 0] < 0.6,
            40 * x[:, 0] / 0.6,
            40 + 10 * np.sin((x[:, 0] - 0.6) / 0.4 * 1.4) / np.sin(1.4),
        )
        lift = 10 - np.sqrt(np.maximum(100 - np.maximum(r - 40, 0) ** 2, 0))
        return np.column_stack([r, lift + (100 - lift) * graded(x[:, 1], 3)])

    def foundation(x):
        r = np.interp(x[:, 0], [0, 0.4, 0.7, 1], [0, 36, 45, 100])
        return np.column_stack([r, -200 * graded(x[:, 1], 5)])

    parts = [
        grid("quadrilateral", (40, 12), punch, 2),
        grid("quadrilateral", (30, 16), foundation, 2),
    ]
    assembly = Assembly("quadrilateral", parts, 0, 2)
    under = assembly.side(
        0, lambda x: x[1] <= 10 - np.sqrt(100 - np.clip(x[0] - 40, 0, 10) ** 2) + 1e-6
    )
    top = assembly.side(1, lambda x: x[1] > -1e-9)
    body = cmg.ElasticBody(
        assembly.hierarchy,
        young({0: 210e3, 1: 70e3}, 0.3),
        displacements=[("ymin", (0, 0))],
        pressures=[("ymax", 100.0)],
        contacts=[cmg.Contact(under, against=top, friction=friction)],
        axisymmetric=True,
    )
    problem = solved(body, degree=2)
    (x, u), (y, pressure) = on(problem.u, top), on(problem.pressure, top)
    assert u[x[:, 0].argmin(), 1] == pytest.approx(sink, rel=tolerance)
    assert pressure[y[:, 0].argmin()] == pytest.approx(-stress, rel=tolerance)


def two_round_bodies(radius, counts, spread, growth):
    """Return two bodies that touch at the origin, with small cells there, and their round sides."""

    def body(side):
        def move(x):
            a, b = (
                np.sign(s := spread(x[:, 0])) * graded(abs(s), growth),
                1 - graded(x[:, 1], growth),
            )
            x, y = a * np.sqrt(1 - b**2 / 2), b * np.sqrt(1 - a**2 / 2)
            return radius * np.column_stack([x, side * (1 - y)])

        return move

    parts = [
        grid("quadrilateral", n, body(side), 2) for n, side in zip(counts, (1, -1), strict=True)
    ]
    assembly = Assembly("quadrilateral", parts, 0, 2)
    arcs = [
        assembly.side(
            k,
            lambda x, y=y: (
                (np.hypot(x[0], x[1] - y) > radius * (1 - 1e-9)) & (abs(x[0]) < radius / 2)
            ),
        )
        for k, y in enumerate((radius, -radius))
    ]
    return assembly.hierarchy, arcs


@parallel
def test_two_hemispheres():
    """SSNV104 of code_aster's validation manual."""
    hierarchy, arcs = two_round_bodies(50.0, (48, 38), lambda s: s, 2.0)
    moves = [("ymax", (None, -2.0)), ("ymin", (None, 2.0))]
    contacts = [cmg.Contact(arcs[0], against=arcs[1])]
    body = cmg.ElasticBody(
        hierarchy, young(2e4, 0.3), displacements=moves, contacts=contacts, axisymmetric=True
    )
    problem = solved(body, degree=2)
    assert problem.peak_pressure == pytest.approx(2798.3, rel=0.05)
    assert np.sqrt(problem.contact_area / np.pi) == pytest.approx(10.0, rel=0.05)


@parallel
def test_two_cylinders_in_partial_slip():
    """The case of asimov-contact's demo, beside Cattaneo's solution."""
    hierarchy, arcs = two_round_bodies(8.0, ((160, 20), (130, 20)), lambda s: 2 * s - 1, 3.0)
    contact, top = cmg.Contact(arcs[0], against=arcs[1]), fem.Constant(hierarchy.mesh, np.zeros(2))
    moves = [("ymax", top), ("ymin", (0, 0))]
    body = cmg.ElasticBody(hierarchy, young(200.0, 0.3), displacements=moves, contacts=[contact])
    problem = cmg.PrimalProblem(body, degree=2)
    top.value[1] = -0.15
    for _ in range(4):  # The top is moved until the forces are the published ones.
        problem.solve()
        top.value[1] *= (10 / problem.force[1]) ** 0.9
    problem.solve()
    problem.advance()
    contact.friction, top.value[0] = 0.2, 0.03
    for _ in range(4):
        problem.solve()
        top.value[0] *= -0.93616 / problem.force[0]
    problem.solve()
    (x, status), (y, shear) = on(problem.status, arcs[0]), on(problem.shear, arcs[0])
    assert problem.peak_pressure == pytest.approx(9.3514, rel=0.02)
    assert problem.contact_area / 2 == pytest.approx(0.68078, rel=0.02)
    assert np.ptp(x[status == 2, 0]) / 2 == pytest.approx(0.49651, rel=0.02)
    assert -shear[np.abs(y[:, 0]).argmin(), 0] == pytest.approx(0.50623, rel=0.02)
