# The temporal headset fitter, a few seconds long.
method:
  name: hmd-temporal
  metric_vertices: 16
  fitter: {iterations: 1, initial_widths: [16], widths: [16], control_widths: [8]}
  loss: {edges: 8}
  lags: [0.0333, 0.1]
data: {name: sampled, batch_size: 4, window: 4}
