"""The energy of a plane solid or a plate, and the field that minimises it."""
