"""A list of terms over a list of unknowns, and the residual that sums them. No particular physics.

These are the names that a term or a solver is written with.
"""

from .balance import balances_at, rate_of_change
from .equations import Equations
from .formulas import Formula, cached
from .integrals import FaceData, cell_integrals
from .places import Place, Places
from .potential import ZERO, Potential, Potentials, sum_of
from .state import Extrapolation, State
from .subsystem import Subsystem
from .symbols import Symbols
from .system import Rho, System
from .term import AlgebraicTerm, Contact, Flux, HalfEdges, Sink, Source, Term, potentials_of, sources_of
from .unknowns import Densities, Density, Unknown
