"""ONNX graphs of small functions with fixed shapes.

A fitter's step is over a thousand operations on a few dozen numbers each, and a runtime spends its time going from
one node to the next. `torch.onnx.export` gives every slice and transpose a node, and has no Cholesky factorisation.
This exporter follows single elements instead: `trace` records what a function does to them, and `graph` writes nodes
only where arithmetic is needed. It is quick enough to run whenever a tracker is made.
"""
