"""The thin layer that makes a nearly right field exact."""
