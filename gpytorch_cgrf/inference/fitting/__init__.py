"""Maximising a likelihood, whatever the units."""
