# Tunes the pretraining of `mocap` on validation clips, with short runs.
#   Here:      lightning-fit sweep sweeps/mocap.yaml data.motion=cmu
#   On wandb:  wandb sweep sweeps/mocap.yaml, then the `wandb agent` command that it prints
name: mocap
project: lightning-fit
program: lightning-fit
command: ["${env}", "${program}", train, mocap, trainer.max_steps=2000, data.split=val, "${args_no_hyphens}"]
method: bayes
run_cap: 20
metric: {name: val/surface_pretrained_mm, goal: minimize}
early_terminate: {type: hyperband, min_iter: 3, eta: 2}
parameters:
  optim.lr: {distribution: log_uniform_values, min: 0.0005, max: 0.005}
  optim.weight_decay: {distribution: log_uniform_values, min: 0.005, max: 0.5}
  data.rendered: {values: [0.03, 0.06, 0.12]}
  method.network.width: {values: [384, 512, 768]}
  method.network.dropout: {values: [0.0, 0.2, 0.5]}
