"""Multigrid for general linear constraints, B x <= g and B x = g."""
