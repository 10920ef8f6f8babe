"""Learning the unknown numbers and functions of a problem from its readings."""
