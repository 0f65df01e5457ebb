# The second convex rule of Equation 10, on directions.
base: ablations/hmd-gauss-newton
method:
  fitter: {rule: convex-direction, gamma: 0.3}
