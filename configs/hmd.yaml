# A whole body from a headset and two hands, one frame at a time.
method:
  name: hmd
  fitter: {iterations: 2}
  loss: {mesh: 300, edge: 300, joints: 500, sensors: 100, edges: 64}
  augment: {posture: 0.04}
data: {name: sampled, batch_size: 128}
optim: {lr: 2.0e-3, weight_decay: 0.1}
trainer: {max_steps: 3000, gradient_clip_val: 1.0}
