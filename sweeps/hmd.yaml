# Tunes the head-and-hands fitter on validation data, with short runs.
#   Here:      lightning-fit sweep sweeps/hmd.yaml data=cmu
#   On wandb:  wandb sweep sweeps/hmd.yaml, then the `wandb agent` command that it prints
name: hmd
project: lightning-fit
program: lightning-fit
command: ["${env}", "${program}", train, hmd, trainer.max_steps=1500, data.split=val, "${args_no_hyphens}"]
method: bayes
run_cap: 30
metric: {name: val/mpjpe_mm, goal: minimize}
early_terminate: {type: hyperband, min_iter: 3, eta: 2}
parameters:
  optim.lr: {distribution: log_uniform_values, min: 0.0003, max: 0.006}
  optim.weight_decay: {distribution: log_uniform_values, min: 0.005, max: 0.5}
  method.fitter.iterations: {min: 2, max: 5}
  method.fitter.widths: {values: [[128], [256], [256, 256]]}
  method.fitter.dropout: {values: [0.0, 0.1, 0.2]}
