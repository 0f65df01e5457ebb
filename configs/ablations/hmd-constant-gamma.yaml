# Table 6: a constant rate for the gradient step.
base: ablations/hmd-gauss-newton
method:
  fitter: {rule: weighted, learn_gamma: false}
