"""Kernels that have features keep their structure: Theorem 1 is applied to the features, as it is to a mean."""
