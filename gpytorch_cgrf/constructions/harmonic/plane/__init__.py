"""Harmonic functions in two dimensions, from panels along the outline."""
