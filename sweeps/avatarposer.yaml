# Tunes the AvatarPoser rival on validation data, with as many runs, of the same time, as `hmd-temporal` gets.
#   Here:      lightning-fit sweep sweeps/avatarposer.yaml
#   On wandb:  wandb sweep sweeps/avatarposer.yaml, then the `wandb agent` command that it prints
name: avatarposer
project: lightning-fit
program: lightning-fit
command: ["${env}", "${program}", train, avatarposer, trainer.max_steps=1500, data=cmu, data.split=val, "${args_no_hyphens}"]
method: bayes
run_cap: 30
metric: {name: val/mpjpe_mm, goal: minimize}
early_terminate: {type: hyperband, min_iter: 3, eta: 2}
parameters:
  optim.lr: {distribution: log_uniform_values, min: 0.00005, max: 0.002}
  optim.weight_decay: {distribution: log_uniform_values, min: 0.001, max: 0.5}
  method.dropout: {values: [0.0, 0.1]}
  method.centred: {values: [false, true]}
  method.root_weight: {distribution: log_uniform_values, min: 0.02, max: 0.5}
  data.stretch: {min: 1.0, max: 1.6}
