"""A surface or a body from one depth camera."""
