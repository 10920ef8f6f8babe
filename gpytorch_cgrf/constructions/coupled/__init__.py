"""Conditions that couple components, run partly along the boundary, or are of second order on any shape."""
