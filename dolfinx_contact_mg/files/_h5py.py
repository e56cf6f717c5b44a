"""h5py, bound to its own HDF5 library.

The pip builds of PETSc and gmsh make the symbols of their HDF5 global. If h5py is imported after
them in the plain way, it calls those in place of its own library's, and fails.
"""

import os
import sys

__all__ = ["h5py"]

_flags = sys.getdlopenflags()
sys.setdlopenflags(_flags | getattr(os, "RTLD_DEEPBIND", 0))
try:
    import h5py
finally:
    sys.setdlopenflags(_flags)
