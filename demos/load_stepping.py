"""A cylinder is pressed into a block and drawn back. Each step starts from the last."""

from _common import COMM, largest, panels, parser_for, save, say, side

import numpy as np
from dolfinx import io, mesh
from tqdm import tqdm

import dolfinx_contact_mg as cmg

args = parser_for(
    __doc__, refinements=(4, "of the 16 x 16 mesh"), steps=(20, "the number of steps")
).parse_args()
hierarchy = cmg.MeshHierarchy.uniform(mesh.create_unit_square(COMM, 16, 16), args.refinements)
cylinder = cmg.Sphere((0.5, 2.0), 1.0)
body = cmg.ElasticBody(
    hierarchy,
    cmg.Material.from_young(1.0, 0.3),
    displacements=[(side(hierarchy.mesh, 1, 0), (0, 0))],
    contacts=[cmg.Contact(side(hierarchy.mesh, 1, 1), obstacle=cylinder)],
)
problem, history = cmg.PrimalProblem(body), []
times = np.linspace(0, 1, args.steps + 1)
with io.VTXWriter(COMM, args.output / "load_stepping.bp", [problem.u, problem.pressure]) as file:
    for time in tqdm(times, unit="step", disable=COMM.rank > 0):
        cylinder.center = 0.5, 2 - 0.02 * np.sin(np.pi * time)
        problem.solve()
        file.write(time)
        history.append((-problem.force[1], largest(problem.pressure), problem.report.cycles))

forces, peaks, cycles = np.transpose(history)
hertz = np.sqrt(np.abs(forces) / (0.91 * np.pi))
say(f"Error against Hertz: {100 * (peaks.max() / hertz.max() - 1):+.2f} %")
say(f"Most cycles: {cycles.max():.0f}")
figure, (left, right) = panels(1, 2)
left.plot(times, forces, "o-")
left.set(xlabel="Time", ylabel="Force")
right.plot(forces, peaks, "o", label="Computed")
right.plot(np.sort(forces), np.sort(hertz), label="Hertz")
right.set(xlabel="Force", ylabel="Peak pressure")
right.legend()
save(figure, args.output / "load_stepping.png")
