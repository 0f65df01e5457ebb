body: open-reduced
method:
  name: npm
  metric_points: 300
  shape: {size: 4, cells: [24, 24, 10]}
  pose: {parts: 4, cells: [8, 8, 4]}
  encoders: {resolution: 16, patch: 2, points: 128, shape_channels: [4, 4], pose_channels: [4, 8, 8], hidden: 16}
  fit: {resolution: 24, newton: {iterations: 1, shape_rounds: 1, surface_points: 96, depth_points: 48}}
data:
  name: clothed
  identities: 3
  poses: 12
  clips: 3
  clip_frames: 4
  val_samples: 2
  max_samples: 11
  stored_sdf_points: 1024
  stored_surface_points: 256
  sdf_batch: 2
  sdf_points: 256
  flow_batch: 4
  flow_points: 64
  view_batch: 4
  view_points: 128
optim: {warmup_steps: 1}
trainer: {max_steps: 6}
