"""What the outlines of the plane share."""
