"""Solvers for boundary conditions imposed by multipliers, as in Kothari (2020), section 5.4."""

from time import perf_counter

from _unfitted import panels, parser_for, save, say, scalar_example

import dolfinx_contact_mg as cmg

args = parser_for(
    __doc__,
    level=(1, "Kothari's level; 1 has 100 cells a side"),
    example=("2-FD", "1-FD, 2-FD, 1-IF, 2-IF or 3-IF"),
).parse_args()
SOLVERS = [
    ("multigrid", ""),
    ("qr", ""),
    ("projected", ""),
    *((m, dual) for m in ("schur", "uzawa") for dual in ("feti", "lacour", "dirichlet", "simple")),
]
example, results = scalar_example(args.example, args.level, "multipliers"), {}
say(f"{'Solver':18}{'Iterations':>11}{'Cycles':>8}{'Seconds':>9}{'L2 error':>10}")
for method, dual in SOLVERS:
    options = {"ksp_mmg_type": method} | ({"ksp_mmg_dual_pc": dual} if dual else {})
    problem, start = cmg.LinearProblem(**example.arguments, petsc_options=options), perf_counter()
    solution, seconds = problem.solve(), perf_counter() - start
    results[name := f"{method} {dual}"] = seconds, example.errors(solution)[0]
    steps, cycles = len(problem.report.residuals) - 1, problem.report.cycles
    say(f"{name:18}{steps:11}{cycles:8}{seconds:9.2f}{results[name][1]:10.2e}")
seconds, errors = zip(*results.values(), strict=True)
say(f"Spread of the errors: {max(errors) / min(errors) - 1:.1e}")
figure, axes = panels(1, 1, (7, 4))
axes.barh(list(results), seconds)
axes.set(xlabel="Seconds", title=f"Example {args.example}")
save(figure, args.output / "equality_solvers.png")
