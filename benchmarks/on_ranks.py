"""Print the time, cycles, work and messages of one solve. `run.py` starts this under mpiexec."""

import sys
from collections import Counter

from measure import COMM, fastest

import solvers
from dent import System
from displacement import dent_of

from dolfinx_contact_mg.kernels import _sweeps

system, counts = System(dent_of(*map(int, sys.argv[1:]))), Counter()
seconds, (x, cycles) = fastest({"": lambda: solvers.ours(system)}, 7 if COMM.size <= 2 else 1)[""]
system.check(x)


def counted(kernel):
    def run(matrix, *arguments):
        counts["blocks"] += len(matrix.columns)
        counts["finest"] = max(counts["finest"], len(matrix.columns))
        kernel(matrix, *arguments)

    return run


def count_messages(frame, event, function):
    if event == "call" and frame.f_code.co_name == "_post":
        counts["halo"] += 1
    elif event == "call" and frame.f_code.co_name in (
        "allreduce",
        "gather_all",
        "gather_first",
        "count_nonzeros",
    ):
        counts["collective"] += 1
    elif event == "call" and frame.f_code.co_qualname in ("send", "Layout.__init__"):
        counts["collective"] += 1 + len(frame.f_locals.get("arrays", ()))


for name in ("sweep_forward", "sweep_backward", "multiply"):
    setattr(_sweeps, name, counted(getattr(_sweeps, name)))
sys.setprofile(count_messages)
solvers.ours(system)
sys.setprofile(None)
if COMM.rank == 0:
    messages = (counts["halo"], counts["collective"]) if COMM.size > 1 else (0, 0)
    print(seconds, cycles, round(counts["blocks"] / counts["finest"]), *messages)
