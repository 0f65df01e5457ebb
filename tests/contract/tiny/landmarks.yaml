# The landmark networks, a few seconds long.
body: open-reduced
method:
  name: landmarks
  pretrained: false
  body: {backbone: test_resnet, size: [32, 48], controls: 8, width: 32, layers: 1}
  hand: {backbone: test_resnet, size: [32, 32], head: linear}
  muon: true
  growth: 0.8
data: {name: landmarks, people: 1, size: 40, closeup: 24, crop: [32, 48], batch_size: 8, face_share: 0, val_samples: 4}
