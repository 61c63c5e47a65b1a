"""Interaction kernels W. Their parameters may be numbers or ``Constant``s, whose later changes are followed."""

from .interaction.kernels import Gaussian, Kernel, MaierSaupe, Morse, Newtonian, PowerLaw

__all__ = ["Gaussian", "Kernel", "MaierSaupe", "Morse", "Newtonian", "PowerLaw"]
