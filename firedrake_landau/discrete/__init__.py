"""A model on a graph: coefficients and potentials in, edge rates out. No time stepping."""
