# Dense landmarks of the body, hands and face, from generated people. Under an hour on one core.
method:
  name: landmarks
  body: {backbone: resnet18.a1_in1k, size: [96, 144], controls: 128, width: 192, layers: 3}
  hand: {backbone: resnet18.a1_in1k, size: [64, 64], controls: 32, width: 128, layers: 2}
  face: {backbone: resnet18.a1_in1k, size: [64, 64], controls: 32, width: 96, layers: 1}
  muon: true
  growth: 0.85
data: {name: landmarks, people: 1000, batch_size: 40, hand_share: 0.25, face_share: 0.1, val_samples: 128, prefetch: true}
optim: {lr: 4.0e-3, weight_decay: 0.05, warmup_steps: 30}
trainer: {max_steps: 2500, val_check_interval: 500, precision: auto, gradient_clip_val: 5.0}
checkpoint_every: 250
