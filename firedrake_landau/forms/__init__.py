"""The Landau form as UFL, for users' own variational problems."""

from .build import convolve, form
from .integrals import bernoulli
