"""Integral conditions."""
