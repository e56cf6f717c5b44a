"""The solver core, on PETSc objects. It knows nothing of meshes or forms. Read `_parts` first."""
