"""A smooth map of a plane domain that keeps the distances through it. It needs shapely."""
