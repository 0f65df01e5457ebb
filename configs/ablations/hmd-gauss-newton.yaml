# The short, small budget of every headset ablation, with the default update rule.
base: hmd
method:
  fitter: {iterations: 3, initial_widths: [128, 128], widths: [128], control_widths: [48], gamma: 0.1}
  loss: {edges: 32}
data: {batch_size: 64, max_samples: 2000}
optim: {lr: 4.0e-3, warmup_steps: 30}
trainer: {max_steps: 600, val_check_interval: 600}
