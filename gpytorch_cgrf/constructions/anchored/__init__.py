"""Condition on anchor points, then remove what is left in a layer."""
