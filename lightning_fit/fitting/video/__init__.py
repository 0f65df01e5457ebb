"""A body from one video."""
