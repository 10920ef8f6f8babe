"""Faster ways to what the general way computes. `choose.py` lists them, and holds the switch."""
