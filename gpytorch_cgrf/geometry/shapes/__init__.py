"""The catalogue of domains: one a file."""
