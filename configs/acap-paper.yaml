# The body embedding at the paper's sizes and schedule, on the full open body under AMASS motion.
method: {name: acap, fit: {iterations: 200}}
data: {name: bodies, motion: amass, batch_size: 24, identities: 3023, poses: 2251, prefetch: true}
optim: {lr: 1.0e-4, schedule: constant, warmup_steps: 0}
trainer: {max_epochs: 2200, check_val_every_n_epoch: 100}
