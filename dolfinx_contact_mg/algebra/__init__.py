"""Distributed matrices, halos, direct solves, and the plumbing of PETSc and MPI."""
