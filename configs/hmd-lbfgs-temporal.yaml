# The L-BFGS headset baseline with the temporal term, which fits whole sequences and so sees the future.
base: hmd-lbfgs-gmm
method:
  energy: {temporal: 30}
