# The keypoint fitter, a few seconds long.
method:
  name: keypoints
  fitter: {iterations: 1, initial_widths: [16], widths: [16], control_widths: [8]}
  loss: {edges: 8, joints: 500}
data: {name: sampled, batch_size: 4}
