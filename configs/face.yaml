# A head's pose, identity and expression from 669, 70 or 68 landmarks in a calibrated image.
method:
  name: face
  fitter: {iterations: 2, damping: 2.0e-6, gamma: 0.1}
  loss: {centred: 2000}
data: {name: faces, batch_size: 32, val_samples: 256}
optim: {lr: 1.5e-3, weight_decay: 0.05}
trainer: {max_steps: 2000, val_check_interval: 500, gradient_clip_val: 1.0}
