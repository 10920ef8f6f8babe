"""Solids that are bounded by triangles."""
