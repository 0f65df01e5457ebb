# The rival for head and hands: AvatarPoser's transformer, on CMU at 30 Hz, with the paper's two thirds of a second.
method: {name: avatarposer, frames: 20, centred: true, root_weight: 0.09, dropout: 0.0}
data: {name: cmu, batch_size: 16, window: 21}
optim: {lr: 1.1e-3, weight_decay: 0.05, warmup_steps: 50}
# On a CPU, this takes as long as `hmd-temporal` does.
trainer: {max_steps: 5000}
