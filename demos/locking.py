"""One dented square in all three formulations. The displacement one locks."""

from _common import COMM, draw, largest, panels, parser_for, profile, save, say, side

import numpy as np
import ufl
from dolfinx import mesh

import dolfinx_contact_mg as cmg

args = parser_for(__doc__, refinements=(3, "of the 8 x 8 mesh")).parse_args()
hierarchy = cmg.MeshHierarchy.uniform(mesh.create_unit_square(COMM, 8, 8), args.refinements)
lid = cmg.Contact(side(hierarchy.mesh, 1, 1), gap=lambda x: 0.5 - np.sqrt(0.25 - (x[0] - 0.5) ** 2))
ratios = [1, 10, 100, 1000]
figure, (pictures, (peaks, pressures, cycles)) = panels(2, 3)
kinds = cmg.PrimalProblem, cmg.LeastSquaresProblem, cmg.DualProblem
for kind, picture in zip(kinds, pictures, strict=True):
    results = []
    for ratio in ratios:
        body = cmg.ElasticBody(
            hierarchy,
            cmg.Material(1.0, ratio),
            displacements=[(side(hierarchy.mesh, 1, 0), (0, 0.01))],
            contacts=[lid],
        )
        problem = kind(body, petsc_options={"snes_max_it": 2000})
        problem.solve()
        results.append((largest(problem.pressure), problem.report.cycles))
        say(f"Peak of {kind.__name__} at lambda = {ratio}: {results[-1][0]:.4f}")
    for axes, values in zip((peaks, cycles), zip(*results, strict=True), strict=True):
        axes.semilogx(ratios, values, "o-", label=kind.__name__)
    x, pressure = profile(problem.pressure, lambda x: (x[1] > 0.999) & (abs(x[0] - 0.5) < 0.1))
    pressures.plot(np.sort(x[0]), pressure[np.argsort(x[0])], ".-")
    draw(picture, problem.u, -ufl.tr(problem.stress) / 2, title=f"{kind.__name__}: mean pressure")
peaks.set(xlabel="lambda / mu", ylabel="Peak contact pressure")
cycles.set(xlabel="lambda / mu", ylabel="Cycles")
cycles.legend()
pressures.set(xlabel="x", ylabel="Contact pressure", title=f"lambda / mu = {ratios[-1]}")
save(figure, args.output / "locking.png")
