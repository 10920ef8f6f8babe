"""Exact GPs with too many readings to factorise: each reading and each new point is conditioned on its neighbours."""
