# Tunes the shape space, the pose space and the encoders on validation clips, with short runs.
#   Here:      lightning-fit sweep sweeps/npm.yaml data.motion=cmu
#   On wandb:  wandb sweep sweeps/npm.yaml, then the `wandb agent` command that it prints
name: npm
project: lightning-fit
program: lightning-fit
command:
  ["${env}", "${program}", train, npm, trainer.max_steps=6000, data.split=val, data.max_samples=150, "${args_no_hyphens}"]
method: bayes
run_cap: 20
metric: {name: val/iou, goal: maximize}
parameters:
  optim.lr: {distribution: log_uniform_values, min: 0.0007, max: 0.005}
  method.shape.size: {values: [16, 32, 48]}
  method.shape.smoothness: {distribution: log_uniform_values, min: 0.2, max: 5}
  method.pose.parts: {values: [16, 22, 28]}
  method.encoders.code_weight: {distribution: log_uniform_values, min: 0.002, max: 0.05}
