# acap without its base path: the Baseline of the paper.
base: acap
method: {variant: baseline}
