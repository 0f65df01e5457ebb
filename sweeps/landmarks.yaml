# Tunes the landmark networks on validation data, with short runs.
#   Here:      lightning-fit sweep sweeps/landmarks.yaml
#   On wandb:  wandb sweep sweeps/landmarks.yaml, then the `wandb agent` command that it prints
name: landmarks
project: lightning-fit
program: lightning-fit
command:
  ["${env}", "${program}", train, landmarks, trainer.max_steps=600, trainer.val_check_interval=100, data.split=val,
   "${args_no_hyphens}"]
method: bayes
run_cap: 16
metric: {name: val/error_pct, goal: minimize}
early_terminate: {type: hyperband, min_iter: 2, eta: 2}
parameters:
  optim.lr: {distribution: log_uniform_values, min: 0.001, max: 0.01}
  method.body.frozen_stride: {values: [0, 4, 8]}
  method.body.layers: {values: [1, 3, 5]}
  method.loss.heatmaps: {values: [0.3, 1.0, 3.0]}
