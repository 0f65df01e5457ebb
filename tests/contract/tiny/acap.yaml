body: open-reduced
method:
  name: acap
  network: {shape_size: 4, pose_size: 8, encoder_width: 32, decoder_widths: [16, 32], encoder_rank: 16, decoder_rank: 16}
  loss: {vertices: 32}
  fit: {iterations: 1}
data: {name: bodies, identities: 8, poses: 24, batch_size: 8, val_samples: 2, max_samples: 11}
optim: {lr: 5.0e-3, warmup_steps: 1}
