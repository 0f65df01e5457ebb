# 122 principal components of the vertex positions of the meshes that acap trains on.
base: acap
method: {variant: pca, pca_samples: 8192}
trainer: {max_steps: 0}
