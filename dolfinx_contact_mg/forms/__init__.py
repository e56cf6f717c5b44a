"""Weak forms, in UFL and nothing else."""
