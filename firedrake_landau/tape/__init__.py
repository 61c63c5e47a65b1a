"""Blocks for the tape of ``firedrake.adjoint``. Each is a short program of operations on arrays."""
