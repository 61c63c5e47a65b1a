"""Reading mesh files, also those that Firedrake's ``Mesh`` refuses."""

from .load import read_mesh
