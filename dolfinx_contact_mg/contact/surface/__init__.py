"""The geometry of contact surfaces, and the fields that a solve leaves on them."""
