"""The one loop that solves every problem."""
