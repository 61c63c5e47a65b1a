"""A model on a graph: its residual, which also gives its Jacobian. No time stepping."""
