# Every head-and-hands model on the CMU test subjects, with full and with half-space visibility.
#   lightning-fit leaderboard runs/hmd-suite --suite hmd [data.root=PATH]
# L-BFGS is slow, so every model is scored on the same 8,000 frames, in evenly spread clips.
overrides: [data=cmu, data.split=test, data.max_samples=8000]
models:
  - hmd
  - hmd-temporal
  - hmd-sequence
  - hmd-lbfgs-gmm
  - hmd-lbfgs-temporal
  - hmd-lbfgs-vae
  - hmd method.visibility=half
  - hmd-temporal method.visibility=half
  - hmd-sequence method.visibility=half
  - hmd-lbfgs-gmm method.visibility=half
  - hmd-lbfgs-temporal method.visibility=half
  - hmd-lbfgs-vae method.visibility=half
