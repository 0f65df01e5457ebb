"""A body from the 2D keypoints of one camera."""
