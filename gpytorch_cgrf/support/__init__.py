"""What is not mathematics: the cache, chunks of rows, tensors and guards."""
