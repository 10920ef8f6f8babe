"""Derivatives of functions, linear operators, and the stencil that every construction comes down to."""
