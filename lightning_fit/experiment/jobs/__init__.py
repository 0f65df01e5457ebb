"""Runs commands side by side, on this machine or on SLURM, for sweeps, seeds and suites."""
