format_version: 1
method:
  name: toy
  visible: all
  width: 8
  dropout: 0.2
  step_seconds: 0.0
  broken: none
data:
  name: clouds
  root: null
  split: test
  max_samples: null
  val_samples: 1024
  batch_size: 8
  epoch_samples: 40
  num_workers: 0
  noise: 0.1
optim:
  lr: 0.01
  weight_decay: 0.0
  betas:
  - 0.9
  - 0.999
  schedule: cosine
  warmup_steps: 2
  final_factor: 0.01
  decay_epochs: 400.0
  decay_factor: 0.1
trainer:
  max_steps: 12
  log_every_n_steps: 1
  enable_progress_bar: false
wandb:
  mode: disabled
  project: null
  entity: null
  group: null
body: open-reduced
seed: 0
name: toy
checkpoint_every: 500
evaluate: true
