# The headset fitter with the paper's update rule, sizes and schedule, on AMASS. Meant for four GPUs.
method:
  name: hmd
  metric_vertices: null
  fitter:
    rule: weighted
    iterations: 5
    per_step_weights: true
    widths: [1024, 1024]
    control_widths: [1024, 1024]
    dropout: 0.5
  loss: {edges: null}
  augment: {half_space: 0, lost_hand: 0, no_fingertips: 0}
data: {name: amass, batch_size: 128, mirror: 0, reshape: 0, balance: 0, prefetch: true}
# The paper gives neither its learning rate nor its last epoch.
optim: {lr: 1.0e-4, schedule: step, decay_epochs: 400, decay_factor: 0.1}
trainer: {max_epochs: 500, gradient_clip_val: 1.0}
