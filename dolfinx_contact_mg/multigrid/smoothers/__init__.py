"""The kinds of `Smoother`."""
