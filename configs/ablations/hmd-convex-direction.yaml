# Eq. 10, second line.
base: ablations/hmd-gauss-newton
method:
  fitter: {rule: convex-direction, gamma: 0.3}
