"""The Landau form as UFL, for users' own variational problems."""

from .build import convolve, form
from .facets import bernoulli

__all__ = ["bernoulli", "convolve", "form"]
