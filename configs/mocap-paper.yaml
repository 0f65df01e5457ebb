# Self-supervised motion capture with the paper's network, pretrained on SURREAL. It needs body=SMPL_FILE.
method:
  name: mocap
  network: {side: 128, channels: [32, 64, 128, 256, 512], features: 1024, coordinates: false, width: 512, blocks: 0, dropout: 0, betas: 10}
  supervision: {pose: 1, shape: 0.05, rotation: 1, translation: 0.1, points: 0, projection: 0}
  adapt: {layers: all, lr: 1.0e-6, steps: 1000, keypoints: 1, motion: 1, vertices: 6890, refresh: 1}
# Adapting to a clip takes about 20 minutes, so the closing evaluation scores 64 of them, spread over the test split.
data: {name: surreal, batch_size: 32, crop: 128, faults: 0, num_workers: 4, max_samples: 6400}
optim: {lr: 1.0e-4, betas: [0.5, 0.999], schedule: constant, warmup_steps: 0}
trainer: {max_steps: 10000}
