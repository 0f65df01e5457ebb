# The face fitter at the paper's sizes, for four GPUs. Add body=PATH to train on FLAME.
method:
  name: face
  sparse_share: 0.0
  fitter:
    iterations: 5
    rule: weighted
    per_step_weights: true
    initial_widths: [256, 256]
    widths: [1024, 1024]
    control_widths: [1024, 1024]
    dropout: 0.5
  loss: {edges: null}
data: {name: faces, batch_size: 128, prefetch: true}
optim: {lr: 1.0e-4, schedule: step, decay_epochs: 400, decay_factor: 0.1}
trainer: {max_epochs: 500, gradient_clip_val: 1.0}
