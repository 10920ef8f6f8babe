"""Choices of projections and weights, one a folder, and the plans that combine them. `choose.py` lists both."""
