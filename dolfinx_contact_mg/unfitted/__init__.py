"""Nitsche's method and conditions on cut surfaces."""
