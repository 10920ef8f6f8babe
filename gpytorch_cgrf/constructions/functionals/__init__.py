"""Conditions that are finitely many numbers: integrals, and values at points."""
