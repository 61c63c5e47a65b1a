"""Steady states, their stability, and branches of them."""

from .branches import Branch, BranchEvent, follow_branch
from .spectrum import Spectrum, relaxation_rates
from .states import steady_state
