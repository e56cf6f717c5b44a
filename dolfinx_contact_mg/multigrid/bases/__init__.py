"""Bases in which conditions act on single nodes."""
