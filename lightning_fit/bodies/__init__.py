"""The skinned body model, its files, keypoints, retargeting and priors."""
