"""Matrices that keep a structure, and so need not be dense. `choose.py` says when each serves."""
