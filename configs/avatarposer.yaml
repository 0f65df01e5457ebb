# The rival for head and hands: AvatarPoser's transformer, on CMU at 30 Hz, with the paper's two thirds of a second.
method: {name: avatarposer, frames: 20}
data: {name: cmu, batch_size: 64, window: 21}
optim: {lr: 3.0e-4, warmup_steps: 50}
# On a CPU, this takes as long as `hmd-temporal` does.
trainer: {max_steps: 800}
