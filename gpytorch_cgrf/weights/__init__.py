"""The constructions: how conditions, a base kernel and a family of weights become stages."""
