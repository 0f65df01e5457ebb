"""Posed meshes, paired with their person's neutral mesh."""
