# Eq. 1: the paper's update rule.
base: ablations/hmd-gauss-newton
method:
  fitter: {rule: weighted}
