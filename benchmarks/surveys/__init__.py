"""Whole surveys, and raw ones."""
