"""Newton's method, and what leads it to the stated load."""
