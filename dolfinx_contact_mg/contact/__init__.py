"""Contact with rigid obstacles and between meshed bodies, with friction."""
