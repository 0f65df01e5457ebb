# Every head-and-hands model on the CMU test subjects, with full and with half-space visibility.
#   lightning-fit leaderboard runs/hmd-suite --suite hmd [data.root=PATH]
# L-BFGS is slow, so every model is scored on the same evenly spread 2,000 frames.
overrides: [data=cmu, data.split=test, data.max_samples=2000]
models:
  - hmd
  - hmd-temporal
  - hmd-lbfgs-gmm
  - hmd-lbfgs-temporal
  - hmd-lbfgs-vae
  - hmd method.visibility=half
  - hmd-temporal method.visibility=half
  - hmd-lbfgs-gmm method.visibility=half
  - hmd-lbfgs-temporal method.visibility=half
  - hmd-lbfgs-vae method.visibility=half
