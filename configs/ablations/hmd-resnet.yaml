# Table 4: residual blocks in place of GRUs.
base: ablations/hmd-gauss-newton
method:
  fitter: {rule: weighted, network: resnet}
