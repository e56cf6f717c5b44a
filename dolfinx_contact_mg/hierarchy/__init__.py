"""Mesh refinement, tags, prolongations and error indicators."""
