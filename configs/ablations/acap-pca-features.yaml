# 122 principal components of the ACAP features that acap trains on.
base: acap
method: {variant: pca-features, pca_samples: 8192}
trainer: {max_steps: 0}
