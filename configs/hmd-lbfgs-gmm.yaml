# The headset baseline: L-BFGS on the data term, gravity and a Gaussian mixture pose prior.
method:
  name: hmd-lbfgs
  iterations: 120
  energy: {prior: gmm, blur: 0.25, gravity: 60, sensor_noise: 0.005}
data: {name: cmu}
