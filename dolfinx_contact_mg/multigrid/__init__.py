"""Multigrid on PETSc objects. Algebra only: nothing here knows of meshes or forms."""
