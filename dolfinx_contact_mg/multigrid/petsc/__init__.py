"""The solvers as PETSc's SNES, KSP and PC."""
