# The multi-view fit on generated scenes: four views of the dense landmarks, with 2 px of noise.
method:
  name: multiview
  scene: {views: 4, landmarks: dense, noise_px: 2, size: 512}
data: {name: sampled, max_samples: 128}
