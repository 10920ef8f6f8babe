"""Solving differential equations with a constrained GP. `solve.py` is the way in."""
