# Tunes the temporal head-and-hands fitter on validation data, with short runs.
#   Here:      lightning-fit sweep sweeps/hmd-temporal.yaml data=cmu
#   On wandb:  wandb sweep sweeps/hmd-temporal.yaml, then the `wandb agent` command that it prints
name: hmd-temporal
project: lightning-fit
program: lightning-fit
command: ["${env}", "${program}", train, hmd-temporal, trainer.max_steps=1500, data.split=val, "${args_no_hyphens}"]
method: bayes
run_cap: 30
metric: {name: val/mpjpe_mm, goal: minimize}
early_terminate: {type: hyperband, min_iter: 3, eta: 2}
parameters:
  optim.lr: {distribution: log_uniform_values, min: 0.0003, max: 0.006}
  optim.weight_decay: {distribution: log_uniform_values, min: 0.005, max: 0.5}
  method.fitter.initial_blocks: {values: [1, 2, 4]}
  method.augment.posture: {min: 0.0, max: 0.2}
  data.stretch: {min: 1.0, max: 1.6}
