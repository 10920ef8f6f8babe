"""Tools that know nothing of conditions: tensors, multi-indices, autograd, the cache and chunks of rows."""
