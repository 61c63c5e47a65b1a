"""Linear and nonlinear solves through PETSc. Nothing here knows about the physics."""
