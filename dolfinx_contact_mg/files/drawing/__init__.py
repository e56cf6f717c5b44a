"""Pictures of plain arrays, on one rank. Only `_shapes` may be imported without Matplotlib."""
