# A body's pose and shape from the 2D keypoints of one image.
method:
  name: keypoints
  fitter: {iterations: 2, initial_widths: [384], initial_blocks: 3, widths: [256]}
  loss: {mesh: 0, edge: 0, transform: 0, rotation: 0, translation: 10, joints: 500, orientations: 100, betas: 1}
data: {name: sampled, batch_size: 128, random_hands: false}
optim: {lr: 2.0e-3, weight_decay: 0.05}
trainer: {max_steps: 8000, gradient_clip_val: 1.0}
