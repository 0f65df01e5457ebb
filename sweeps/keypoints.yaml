# Tunes the 2D keypoint fitter on validation data, with short runs.
#   Here:      lightning-fit sweep sweeps/keypoints.yaml data=cmu
#   On wandb:  wandb sweep sweeps/keypoints.yaml, then the `wandb agent` command that it prints
name: keypoints
project: lightning-fit
program: lightning-fit
command: ["${env}", "${program}", train, keypoints, trainer.max_steps=1500, data.split=val, "${args_no_hyphens}"]
method: bayes
run_cap: 30
metric: {name: val/pa_mpjpe_mm, goal: minimize}
early_terminate: {type: hyperband, min_iter: 3, eta: 2}
parameters:
  optim.lr: {distribution: log_uniform_values, min: 0.0003, max: 0.006}
  optim.weight_decay: {distribution: log_uniform_values, min: 0.005, max: 0.5}
  method.fitter.iterations: {min: 2, max: 5}
  method.fitter.widths: {values: [[128], [256], [256, 256]]}
  method.fitter.dropout: {values: [0.0, 0.1, 0.2]}
