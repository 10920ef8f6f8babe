"""Domains, the parts of their boundaries, and projections onto them. Nothing here knows GPyTorch."""
