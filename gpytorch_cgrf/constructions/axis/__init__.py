"""One stage for each axis of a box."""
