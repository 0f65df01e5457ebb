# A whole body from a headset and two hands, with a memory of the last second.
method:
  name: hmd-temporal
  fitter: {iterations: 1, initial_widths: [256], initial_blocks: 2, widths: [192], control_widths: [64], dropout: 0.1}
  loss: {mesh: 150, edge: 300, transform: 50, joints: 800, sensors: 0, edges: 48}
  augment: {posture: 0.1}
data: {name: sampled, batch_size: 192, window: 30, lively: 1.0, prefetch: true}
optim: {lr: 2.5e-3, weight_decay: 0.25, betas: [0.9, 0.98]}
trainer: {max_steps: 5000, gradient_clip_val: 1.0}
