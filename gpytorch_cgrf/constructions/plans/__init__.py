"""A plan puts constructions together for one output of a kernel. `choose.py` picks its kind."""
