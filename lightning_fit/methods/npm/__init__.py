"""Neural Parametric Models (Palafox et al. 2021): learned shape and pose spaces, fitted to depth sequences."""
