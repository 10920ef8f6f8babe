"""Solving on a lattice: for rough data, and wherever the response to an unknown function is needed."""
