# The L-BFGS baseline, a few seconds long.
method: {name: hmd-lbfgs, metric_vertices: 16, iterations: 3}
data: {name: sampled}
