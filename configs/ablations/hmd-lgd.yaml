# Table 5: the network's step alone.
base: ablations/hmd-gauss-newton
method:
  fitter: {rule: lgd}
