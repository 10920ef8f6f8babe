"""Kronecker structure: a kernel that is a product, on rows that are a grid."""
