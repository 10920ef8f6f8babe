"""Joining the regions of a domain: anchors on the borders, and then a layer."""
