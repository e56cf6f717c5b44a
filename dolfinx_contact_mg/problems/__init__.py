"""The public classes, which only choose the parts of an analysis."""
