# The baseline for faces: Levenberg-Marquardt with a quadratic prior, tuned on the validation split for v2v_mm.
method:
  name: face-lm
  prior: {pose: 30, identity: 0.25, expression: 1}
  iterations: 4
  damping: 0.0001
data: {name: faces, max_samples: 2000}
