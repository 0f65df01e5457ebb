"""Deforming shapes, with samples for shape and pose spaces and depth clips to fit."""
