# Table A.1: one lambda for all parameters.
base: ablations/hmd-gauss-newton
method:
  fitter: {rule: weighted, vector_lambda: false}
