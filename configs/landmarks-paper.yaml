# The paper's networks and its 100,000 path-traced images, for a GPU. Every point is regressed directly, by GNLL alone.
method:
  name: landmarks
  body: {backbone: resnet101.a1h_in1k, size: [256, 256], head: linear, frozen_stride: 0}
  sparse_body: {backbone: mobilenetv2_100.ra_in1k, size: [256, 256], head: linear, frozen_stride: 0}
  hand: {backbone: resnet18.a1_in1k, size: [128, 128], head: linear, frozen_stride: 0}
  sparse_hand: {backbone: mobilenetv2_100.ra_in1k, size: [128, 128], head: linear, frozen_stride: 0}
  face: {backbone: resnet18.a1_in1k, size: [128, 128], head: linear, frozen_stride: 0}
  mirror: false
  loss: {gnll: 1.0, distance: 0.0, parts: 1.0}
data:
  name: landmarks
  renderer: cycles
  people: 8400
  size: 320
  closeup: 160
  crop: [256, 256]
  part_crop: [128, 128]
  batch_size: 64
  num_workers: 8
optim: {lr: 3.0e-4, weight_decay: 0.01, warmup_steps: 1000}
trainer: {max_epochs: 200, precision: auto, gradient_clip_val: 5.0}
