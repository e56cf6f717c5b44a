"""Kothari's (2020) fictitious domains and interfaces, by each variant of Nitsche's method."""

from _unfitted import draw_cut, panels, parser_for, save, say, scalar_example

import numpy as np

import dolfinx_contact_mg as cmg

args = parser_for(
    __doc__,
    level=(1, "Kothari's level; 1 has 100 cells a side"),
    contrast=(1e5, "of the coefficients in 2-IF and 3-IF"),
    methods=("ghost,eigenvalue", "any of ghost, eigenvalue, lifting, penalty and multipliers"),
).parse_args()


def condition_number(example):
    """Estimate that of the matrix, scaled by its diagonal, from the coefficients of CG."""
    options = {"pc_type": "jacobi", "ksp_rtol": 1e-10}
    problem = cmg.LinearProblem(**example.arguments, petsc_options=options)
    problem.solver.setComputeSingularValues(True)
    problem.solve()
    return np.divide(*problem.solver.computeExtremeSingularValues())


figure, axes = panels(2, 3)
say(f"{'Example':8}{'Method':12}{'L2 error':>10}{'H1 error':>10}{'Condition':>11}{'CG steps':>10}")
most = worst = 0
for name, picture in zip(("1-FD", "2-FD", "1-IF", "2-IF", "3-IF", "ten"), axes.flat, strict=True):
    for method in args.methods.split(","):
        example = scalar_example(name, args.level, method, args.contrast)
        problem = cmg.LinearProblem(**example.arguments, petsc_options={"ksp_rtol": 1e-12})
        l2, h1 = example.errors(solution := problem.solve())
        steps = problem.solver.getIterationNumber()
        condition = np.nan if method == "multipliers" else condition_number(example)
        say(f"{name:8}{method:12}{l2:10.2e}{h1:10.2e}{condition:11.2e}{steps:10}")
        most, worst = max(most, steps), max(worst, l2)
    draw_cut(picture, example.domains, solution, title=name.replace("ten", "Ten interfaces"))
say(f"Most steps: {most}\nLargest L2 error: {worst:.2e}")
save(figure, args.output / "unfitted.png")
