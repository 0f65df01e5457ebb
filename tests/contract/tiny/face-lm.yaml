# Levenberg-Marquardt for faces, on a few samples.
method: {name: face-lm, iterations: 2}
data: {name: faces, samples: 200, batch_size: 4}
