"""Levels and solvers for systems of stresses and displacements."""
