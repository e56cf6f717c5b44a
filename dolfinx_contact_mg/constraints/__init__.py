"""Obstacles, contact and bounds, and the change of basis that makes them simple."""
