# Table 3: other weights for each iteration.
base: ablations/hmd-gauss-newton
method:
  fitter: {rule: weighted, per_step_weights: true}
