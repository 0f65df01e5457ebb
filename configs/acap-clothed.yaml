# The embedding for clothed people, whose poses include generated sitting, kicking and reaching.
base: acap
method:
  network: {linear_path: true, encoder_rank: 128, decoder_rank: 144}
data: {clothed: true, identities: 2500, poses: 7500, varied: 0.25}
optim: {lr: 1.0e-3}
trainer: {max_steps: 6000}
