"""Configs, training, evaluation, tracking, sweeps and leaderboards."""
