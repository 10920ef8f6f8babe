"""How well constrained priors and `fit_field` recover a field from readings."""
