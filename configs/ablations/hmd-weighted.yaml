# The paper's update rule, Equation 1.
base: ablations/hmd-gauss-newton
method:
  fitter: {rule: weighted}
