"""2D keypoints as detectors and labelling tools save them, read into named points and followed across frames."""
