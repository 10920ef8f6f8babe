"""Reading a trained model: posteriors of operators, sample paths, verification and fitting."""
