"""Numba kernels on plain arrays. Nothing here knows of PETSc or MPI."""
