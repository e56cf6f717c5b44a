"""Kothari's (2020) unfitted contact problems: one body on an obstacle, and one within another."""

from _unfitted import contact_example, draw_cut, panels, parser_for, profile, save, say, write

import numpy as np
import ufl

import dolfinx_contact_mg as cmg

args = parser_for(__doc__, level=(1, "Kothari's level; 1 has 100 cells a side")).parse_args()
figure, axes = panels(2, 4)
for name, picture, pressures in zip(("1-SC", "2-SC", "1-TC", "2-TC"), *axes, strict=True):
    example = contact_example(name, args.level, young=50.0)
    problem = cmg.ContactProblem(**example.arguments, petsc_options={"snes_rtol": 1e-10})
    solution = problem.solve() if "TC" in name else [problem.solve()]
    say(f"Cycles for {name}: {problem.report.cycles}, peak {problem.peak_pressure:.4f}")
    sizes = [ufl.sqrt(ufl.inner(u, u)) for u in solution]
    shown = [(0.2 if "TC" in name else 1) * u for u in solution]
    draw_cut(picture, example.domains, sizes, displacements=shown, title=f"{name}: displacement")
    for k, (domain, u) in enumerate(zip(example.domains, solution, strict=True)):
        write(args.output / f"{name}_{k}.bp", domain.clip(u))
    x, pressure = profile(problem.pressure, lambda x, two="TC" in name: (x[0] > 0.5) | (not two))
    along = "xy".index(label := "y" if "TC" in name else "x")
    pressures.plot(x[along, pressure > 0], pressure[pressure > 0], ".")
    pressures.set(xlabel=label, ylabel="Pressure")
    if name == "1-SC":
        peak, s = np.sqrt(problem.force[1] * 10 / 0.91 / (np.pi * 0.9)), np.linspace(-1, 1, 100)
        say(f"Error against Hertz: {100 * (problem.peak_pressure / peak - 1):+.2f} %")
        pressures.plot(2 * problem.force[1] / (np.pi * peak) * s, peak * np.sqrt(1 - s**2))
save(figure, args.output / "unfitted_contact.png")
