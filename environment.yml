# The reference environment: conda-forge's DOLFINx, and all that the demos, tests and manual need.
name: dolfinx-contact-mg
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  - h5py
  - numba
  - scipy
  - matplotlib-base
  - tqdm
  - python-gmsh
  - pip
  - setuptools>=77
  - furo
  - meshio
  - myst-parser
  - pytest
  - pytest-xdist
  - python-build
  - sphinx
  # Lint must not change from day to day. pyproject.toml pins the same, and mypy reads NumPy's types.
  - mypy=1.20.0
  - ruff=0.16.9
  - numpy=2.5
