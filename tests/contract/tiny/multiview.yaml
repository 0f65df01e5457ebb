# The multi-view fit, on the sparse landmarks of a few scenes.
method:
  name: multiview
  scene: {views: 3, landmarks: sparse}
  iterations: 1
data: {name: sampled}
