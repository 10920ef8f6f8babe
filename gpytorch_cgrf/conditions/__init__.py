"""What holds: operators, the values in them, and the kinds of condition, one family a file."""
