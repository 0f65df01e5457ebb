"""The learned fitter on a face's 2D landmarks, and its classical baseline."""
