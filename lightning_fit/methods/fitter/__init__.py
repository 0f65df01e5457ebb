"""The learned fitter of Choutas et al., Learning to Fit Morphable Models (ECCV 2022)."""
