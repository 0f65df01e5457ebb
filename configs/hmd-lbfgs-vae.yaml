# The L-BFGS headset baseline with a VAE's encoder as its pose prior.
base: hmd-lbfgs-gmm
method:
  energy: {prior: vae, blur: 0.15, gravity: 100}
