"""DOLFINx's assembly, on one space or a block of several."""
