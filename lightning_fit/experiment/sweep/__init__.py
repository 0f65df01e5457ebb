"""Runs wandb sweep files on this machine, with no server or account."""
