"""Values at isolated points."""
