# The learned keypoint fitter, scored on the clips of `mocap`.
method: {name: mocap-keypoints}
data: {name: clips, motion: cmu, clip_renderer: cycles}
