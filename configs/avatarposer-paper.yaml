# AvatarPoser in its own setting: protocol 1 of AMASS at 60 Hz. Add data.lists=DIR and body=smplh/male/model.npz.
method: {name: avatarposer, scoring: amass, fingertips: false}
data: {name: amass, protocol: hmd1, batch_size: 256, window: 41, mirror: 0, reshape: 0, stretch: 1, balance: 0, prefetch: true}
optim: {lr: 1.0e-4, schedule: constant, warmup_steps: 0}
# The number of steps is our choice.
trainer: {max_steps: 100000}
