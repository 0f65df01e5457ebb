# acap with one code for shape and pose together, and no base path: meshVAE.
base: acap
method: {variant: meshvae}
