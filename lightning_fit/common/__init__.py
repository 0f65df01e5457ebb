"""Errors, paths and safe file access. Imports neither torch nor the rest of the package."""
