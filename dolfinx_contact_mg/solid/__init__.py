"""An elastic body, its material laws and its loads, as contributions."""
