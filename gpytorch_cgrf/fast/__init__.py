"""Faster ways to what the general way computes. `choose.py` says when each serves, and holds the switch."""
