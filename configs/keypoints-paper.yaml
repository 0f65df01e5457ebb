# The keypoint fitter at the paper's sizes, trained on AMASS with four GPUs. Score it with `eval RUN data=3dpw`.
method:
  name: keypoints
  view: {layout: coco17}
  fitter:
    iterations: 5
    rule: weighted
    per_step_weights: true
    initial_widths: [256, 256]
    widths: [1024, 1024]
    control_widths: [1024, 1024]
    dropout: 0.5
  loss: {edges: null}
  augment: {mixed: 0, jittered: 0, arms: 0, legs: 0, leaning: 0}
data: {name: amass, batch_size: 128, random_hands: false, prefetch: true}
optim: {lr: 1.0e-4, schedule: step, decay_epochs: 400, decay_factor: 0.1}
trainer: {max_epochs: 500}
