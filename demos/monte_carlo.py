"""The mean contact force under a random stiffness, by multilevel Monte Carlo (Rovi 2021, 6.14).

Many samples on a coarse mesh give the mean. A few pairs on finer ones correct it.
"""

import argparse
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--levels", type=int, default=4, help="the number of meshes")
parser.add_argument("--samples", type=int, default=256, help="on the coarsest mesh")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print
MODES = [(i, j) for i in range(3) for j in range(3)]
random = np.random.default_rng(0)  # All ranks draw the same numbers.


def force_on(hierarchy):
    """Return the force as a function of the modes' amplitudes. Its forms are compiled once."""
    domain, x = hierarchy.mesh, ufl.SpatialCoordinate(hierarchy.mesh)
    amplitudes = fem.Constant(domain, np.zeros(len(MODES)))
    waves = [
        ufl.cos(np.pi * i * x[0]) * ufl.cos(np.pi * j * x[1]) / (1 + i + j) ** 2 for i, j in MODES
    ]
    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material(1 + 0.5 * ufl.dot(amplitudes, ufl.as_vector(waves)), 1.0),
        displacements=[("ymin", (0, 0.05))],
        contacts=[cmg.Contact("ymax", gap=lambda x: (x[0] - 0.5) ** 2)],
    )
    problem = cmg.PrimalProblem(body, form_compiler_options={"quadrature_degree": 2})

    def force(sample):
        amplitudes.value = sample
        problem.solve()
        return -problem.force[1]

    return force


coarse, forces, terms = mesh.create_unit_square(comm, 4, 4), [lambda sample: 0.0], []
for level in range(args.levels):
    forces.append(force_on(cmg.MeshHierarchy.uniform(coarse, level + 1)))
    samples = random.uniform(-0.5, 0.5, (max(4, args.samples // 4**level), len(MODES)))
    differences = [forces[-1](sample) - forces[-2](sample) for sample in samples]
    terms.append((np.mean(differences), np.var(differences, ddof=1), len(samples)))
    say(f"Level {level}: mean {terms[-1][0]:+.2e}, variance {terms[-1][1]:.1e}")

means, variances, counts = np.transpose(terms)
say(f"Mean force: {means.sum():.5f} +- {np.sqrt((variances / counts).sum()):.5f}")
say(f"Force at the mean stiffness: {forces[-1](np.zeros(len(MODES))):.5f}")
axes = Figure(figsize=(5, 3.6), layout="constrained").subplots()
axes.semilogy(np.abs(means), "o-", label="Mean")
axes.semilogy(np.sqrt(variances), "s-", label="Standard deviation")
axes.set(xlabel="Level", xticks=range(args.levels), title="The correction from each level")
axes.legend()
if comm.rank == 0:
    args.output.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(args.output / "monte_carlo.png")
