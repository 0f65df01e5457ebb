"""Probabilistic landmarks in images: section 3 of *Procedural Humans for Computer Vision* (Hewitt et al. 2023)."""
