"""A body from meshes that have its vertices."""
