"""`solve_pde` on equations whose solutions are known, or come from finite elements."""
