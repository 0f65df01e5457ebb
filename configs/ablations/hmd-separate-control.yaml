# Table A.1: a network each for lambda and gamma.
base: ablations/hmd-gauss-newton
method:
  fitter: {rule: weighted, shared_control: false}
