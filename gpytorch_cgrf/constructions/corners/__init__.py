"""Targets that disagree where two parts meet."""
