"""`solve_pde` with unknown numbers and functions."""
