"""Diffusion with interaction potentials on Firedrake meshes: positive, conservative, energy-decreasing."""

from . import support  # noqa: F401  (it checks the environment first)

# isort: split
from . import kernels
from .adjoint.limiting import limit_positivity
from .errors import (
    AccuracyWarning,
    CheckpointError,
    ConvergenceError,
    InputError,
    MeshError,
    PositivityError,
    StepError,
)
from .expressions.totals import flux_through, integral
from .forms import bernoulli, convolve, form
from .geometry.density import cell_centroids, cell_volumes
from .geometry.tags import mesh_tags
from .interaction.convolution import Convolution
from .kernels import Kernel
from .meshfiles import read_mesh
from .model.conditions import Dirichlet, Inflow, Membrane, Outflow, Robin
from .model.fields import Field
from .model.reactions import Reaction
from .model.species import Mixture, Model
from .output.animation import WriteAnimation
from .output.callbacks import Callback, WriteCheckpoint, WriteVTK
from .output.checkpoint import Checkpoint
from .output.history import History
from .output.plotting import plot_density
from .refining import RefiningStepper, Solution, solve
from .steady import Branch, BranchEvent, Spectrum, follow_branch, relaxation_rates, steady_state
from .stepper import Stepper
from .stepping.bdf import BDF
from .stepping.limiter import LimiterReport
from .stepping.schemes import EnergyStable, FirstOrder, ForwardEuler, SecondOrder
from .support.internals import keep_gradients_of_cell_data as _keep_gradients
from .support.version import version as _version
from .tape.averages import cell_average
from .terms.hard_cores import hard_core

__version__ = _version()
_keep_gradients()

__all__ = [
    "BDF",
    "AccuracyWarning",
    "Branch",
    "BranchEvent",
    "Callback",
    "Checkpoint",
    "CheckpointError",
    "ConvergenceError",
    "Convolution",
    "Dirichlet",
    "EnergyStable",
    "Field",
    "FirstOrder",
    "ForwardEuler",
    "History",
    "Inflow",
    "InputError",
    "Kernel",
    "LimiterReport",
    "Membrane",
    "MeshError",
    "Mixture",
    "Model",
    "Outflow",
    "PositivityError",
    "Reaction",
    "RefiningStepper",
    "Robin",
    "SecondOrder",
    "Solution",
    "Spectrum",
    "StepError",
    "Stepper",
    "WriteAnimation",
    "WriteCheckpoint",
    "WriteVTK",
    "bernoulli",
    "cell_average",
    "cell_centroids",
    "cell_volumes",
    "convolve",
    "flux_through",
    "follow_branch",
    "form",
    "hard_core",
    "integral",
    "kernels",
    "limit_positivity",
    "mesh_tags",
    "plot_density",
    "read_mesh",
    "relaxation_rates",
    "solve",
    "steady_state",
]
