# Tunes the sequence network of `fit keypoints` on validation data, with short runs.
#   Here:      lightning-fit sweep sweeps/keypoints-sequence.yaml data=cmu
#   On wandb:  wandb sweep sweeps/keypoints-sequence.yaml, then the `wandb agent` command that it prints
name: keypoints-sequence
project: lightning-fit
program: lightning-fit
command: ["${env}", "${program}", train, keypoints-sequence, trainer.max_steps=2000, data.split=val, "${args_no_hyphens}"]
method: bayes
run_cap: 30
metric: {name: val/pa_mpjpe_mm, goal: minimize}
early_terminate: {type: hyperband, min_iter: 3, eta: 2}
parameters:
  optim.lr: {distribution: log_uniform_values, min: 0.0005, max: 0.006}
  optim.weight_decay: {distribution: log_uniform_values, min: 0.01, max: 0.5}
  method.network.width: {values: [192, 256, 384]}
  method.network.dropout: {values: [0.0, 0.1]}
  method.loss.velocity: {distribution: log_uniform_values, min: 0.3, max: 3.0}
