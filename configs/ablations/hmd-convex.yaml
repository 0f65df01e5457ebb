# Eq. 10, first line.
base: ablations/hmd-gauss-newton
method:
  fitter: {rule: convex}
