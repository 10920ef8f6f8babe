"""Harmonic functions in three dimensions, from point sources round the surface."""
