"""Batched optimisers shared by the baselines, the learned fitter and all test-time fitting."""
