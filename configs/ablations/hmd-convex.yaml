# The first convex rule of Equation 10.
base: ablations/hmd-gauss-newton
method:
  fitter: {rule: convex}
