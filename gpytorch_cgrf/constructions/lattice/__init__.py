"""Finite differences on graded lattices, for the steps, kinks and narrow features that a kernel cannot follow."""
