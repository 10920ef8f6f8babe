"""Regression with no choices to make: `fit_field`."""
