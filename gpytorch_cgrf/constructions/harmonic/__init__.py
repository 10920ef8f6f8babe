"""Carry what the field misses on the boundary inwards as a harmonic function."""
