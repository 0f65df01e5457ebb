"""Carrying motion from any humanoid skeleton onto a body."""
