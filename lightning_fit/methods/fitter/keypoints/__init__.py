"""The learned fitter on a body's 2D keypoints."""
