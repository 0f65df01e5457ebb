# The paper's networks, samples, rates and fit, on CAPE. Add data.deforming4d=DIR data.amass=DIR for its full mixture.
# Steps are the epochs of the authors' code over 118 identities and 45,000 poses. The encoders' 500,000 are our choice.
method:
  name: npm
  shape: {decoder: mlp, size: 256, steps: 118000, rate: 1, code_rate: 2, code_deviation: 0.01, decays: 8}
  pose:
    decoder: mlp
    size: 256
    steps: 4500000
    rate: 1
    code_rate: 2
    code_penalty: 1.0e-4
    penalty_ramp: 0.5
    decays: 6.67
  encoders:
    resolution: 256
    patch: 1
    points: 20000
    shape_channels: [8, 16, 32, 64, 128, 256]
    pose_channels: [16, 32, 64, 128, 256, 256]
    hidden: 512
    hypotheses: 1
    shape_rate: 0.01
    pose_rate: 0.002
    code_weight: 1.0
  fit: {solver: adam, resolution: 256}
data:
  name: cape
  fill_cavities: true
  stored_sdf_points: 400000
  stored_surface_points: 100000
  sdf_batch: 4
  sdf_points: 50000
  flow_batch: 2
  flow_points: 50000
  view_batch: 2
  view_points: 20000
  val_samples: 3
  prefetch: true
optim: {lr: 5.0e-4, schedule: step, decay_factor: 0.5, warmup_steps: 0}
trainer: {max_steps: 5118000}
