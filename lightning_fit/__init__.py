"""Fit 3D humans to observations."""
