# A head's pose, identity and expression from 669, 70 or 68 landmarks in a calibrated image.
method:
  name: face
  fitter: {iterations: 2, damping: 2.0e-6, gamma: 0.1}
  loss: {centred: 2000}
data: {name: faces, batch_size: 16, val_samples: 128, max_samples: 2000}
optim: {lr: 7.0e-4, weight_decay: 0.05, warmup_steps: 50}
trainer: {max_steps: 1200, val_check_interval: 300, gradient_clip_val: 1.0}
