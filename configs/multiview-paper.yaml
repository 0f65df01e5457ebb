# The paper's setting, as far as it gives one: three cameras, and 1,428 landmarks in crops of 256 px.
method:
  name: multiview
  scene: {views: 3, landmarks: dense, size: 256}
data: {name: amass, max_samples: 2000}
