"""Problems that were written after `solve_pde` was frozen, to test what it says of itself."""
