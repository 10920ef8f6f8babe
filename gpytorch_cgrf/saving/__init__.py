"""What a saved model records, and how older formats are read."""
