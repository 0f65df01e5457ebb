"""Labelled crops for the landmark networks."""
