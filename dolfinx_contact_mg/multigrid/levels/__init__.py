"""The kinds of `Level`, and the transfers between levels."""
