"""Linear and nonlinear solves through PETSc. Nothing here knows about the physics."""

from .constraints import Constraint
from .jacobian import Jacobian
from .layout import Layout
from .linear import LinearSolver, laplace_solver
from .matrix import Stencil, multiply
from .options import SolverOptions
from .preconditioner import Group
