"""The linear algebra between a model's prior and its posterior: one kind of model a file."""
