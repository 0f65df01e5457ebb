# Tunes the face fitter on validation data, with short runs.
#   Here:      lightning-fit sweep sweeps/face.yaml
#   On wandb:  wandb sweep sweeps/face.yaml, then the `wandb agent` command that it prints
name: face
project: lightning-fit
program: lightning-fit
command:
  ["${env}", "${program}", train, face, trainer.max_steps=900, trainer.val_check_interval=100, data.split=val,
   "${args_no_hyphens}"]
method: bayes
run_cap: 24
metric: {name: val/v2v_mm, goal: minimize}
early_terminate: {type: hyperband, min_iter: 3, eta: 2}
parameters:
  optim.lr: {distribution: log_uniform_values, min: 0.0003, max: 0.005}
  method.fitter.damping: {distribution: log_uniform_values, min: 0.0000003, max: 0.00001}
  method.fitter.iterations: {values: [2, 3]}
  method.fitter.widths: {values: [[128], [256]]}
  method.loss.centred: {values: [0, 2000, 6000]}
