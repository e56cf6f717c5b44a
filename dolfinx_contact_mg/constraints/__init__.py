"""Conditions as rows of a matrix, and the nodal frames and pivots that simplify them."""
