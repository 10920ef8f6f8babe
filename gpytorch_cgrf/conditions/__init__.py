"""The conditions that a field can be made to meet: one family a file."""
