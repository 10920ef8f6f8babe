"""What a step, a prediction and a large job cost."""
