"""Diffusion with interaction potentials on Firedrake meshes: positive, conservative, energy-decreasing."""

from . import environment, kernels  # noqa: F401  (the environment is checked first)
from .conditions import Dirichlet, Inflow, Outflow, Robin
from .density import cell_centroids, cell_volumes
from .errors import (
    AccuracyWarning,
    CheckpointError,
    ConvergenceError,
    InputError,
    MeshError,
    PositivityError,
    StepError,
)
from .expressions import cell_average
from .forms import bernoulli, convolve, form
from .interaction import Convolution
from .kernels import Kernel
from .limiter import LimiterReport, limit_positivity
from .meshfiles import read_mesh
from .model import Field, Mixture, Model
from .plotting import plot_density
from .runs import History
from .runs.checkpoint import Checkpoint
from .runs.outputs import Callback, WriteCheckpoint, WriteVTK
from .schemes import EnergyStable, FirstOrder, ForwardEuler, SecondOrder
from .steady import Branch, BranchEvent, Spectrum, follow_branch, relaxation_rates, steady_state
from .stepper import Stepper

__all__ = [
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
    "MeshError",
    "Mixture",
    "Model",
    "Outflow",
    "PositivityError",
    "Robin",
    "SecondOrder",
    "Spectrum",
    "StepError",
    "Stepper",
    "WriteCheckpoint",
    "WriteVTK",
    "bernoulli",
    "cell_average",
    "cell_centroids",
    "cell_volumes",
    "convolve",
    "follow_branch",
    "form",
    "kernels",
    "limit_positivity",
    "plot_density",
    "read_mesh",
    "relaxation_rates",
    "steady_state",
]
