# The AvatarPoser rival, a few seconds long.
method: {name: avatarposer, metric_vertices: 16, frames: 3, width: 16, layers: 1, heads: 2, feedforward: 16}
data: {name: sampled, batch_size: 4, window: 4, val_samples: 16}
