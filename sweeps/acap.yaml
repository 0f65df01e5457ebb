# Tunes the body embedding on validation data, with short runs.
#   Here:      lightning-fit sweep sweeps/acap.yaml data.motion=cmu
#   On wandb:  wandb sweep sweeps/acap.yaml, then the `wandb agent` command that it prints
name: acap
project: lightning-fit
program: lightning-fit
command:
  ["${env}", "${program}", train, acap, trainer.max_steps=3000, data.split=val, data.val_samples=16, "${args_no_hyphens}"]
method: bayes
run_cap: 30
metric: {name: val/med_mm, goal: minimize}
early_terminate: {type: hyperband, min_iter: 3, eta: 2}
parameters:
  optim.lr: {distribution: log_uniform_values, min: 0.0003, max: 0.005}
  method.loss.posed: {distribution: log_uniform_values, min: 10000, max: 100000}
  method.loss.neutral: {distribution: log_uniform_values, min: 1000, max: 25000}
  method.network.decoder_widths: {values: [[128, 256], [192, 384], [400, 800]]}
  method.network.decoder_rank: {values: [192, 272, 384]}
