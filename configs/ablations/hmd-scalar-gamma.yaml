# Table A.1: one gamma for all parameters.
base: ablations/hmd-gauss-newton
method:
  fitter: {rule: weighted, vector_gamma: false}
