# Shape and pose codes for body meshes, learned on ACAP features of the reduced open body.
body: open-reduced
method:
  name: acap
  network: {encoder_width: 256, decoder_widths: [192, 384], encoder_rank: 160, decoder_rank: 272}
  loss: {vertices: 96}
data: {name: bodies, batch_size: 64, val_samples: 8, identities: 2000, poses: 12000, mix_arms: 0.5, pose_noise: 0.05}
optim: {lr: 2.0e-3}
trainer: {max_steps: 12000}
