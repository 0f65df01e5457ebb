# The face fitter, a few seconds long.
method:
  name: face
  fitter: {iterations: 1, initial_widths: [16], widths: [16], control_widths: [8]}
  loss: {edges: 8, centred: 1000}
data: {name: faces, samples: 200, batch_size: 4}
