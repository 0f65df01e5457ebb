# The landmark networks, a few seconds long.
body: open-reduced
method:
  name: landmarks
  pretrained: false
  body: {backbone: test_resnet, size: 32, controls: 8, width: 32, layers: 1}
  hand: {backbone: test_resnet, size: 32, head: linear}
data: {name: landmarks, people: 1, size: 40, closeup: 24, crop: 32, part_crop: 32, batch_size: 8, face_share: 0, val_samples: 4}
