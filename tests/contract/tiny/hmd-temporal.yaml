# The temporal headset fitter, a few seconds long.
method:
  name: hmd-temporal
  metric_vertices: 16
  fitter: {iterations: 1, initial_widths: [16], widths: [16], control_widths: [8]}
  loss: {edges: 8}
  memory: {width: 16, layers: 1}
data: {name: sampled, batch_size: 2, window: 6}
