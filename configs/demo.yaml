# A small head-and-hands fitter that trains on sampled motion in about a minute.
base: hmd
name: demo
method:
  fitter: {initial_widths: [128, 128], initial_blocks: 0, widths: [128], control_widths: [48]}
data: {name: sampled, batch_size: 48, val_samples: 256, max_samples: 4000}
optim: {lr: 4.0e-3, warmup_steps: 30}
trainer: {max_steps: 500, val_check_interval: 250}
