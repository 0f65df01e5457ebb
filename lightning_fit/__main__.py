"""``python -m lightning_fit``: the form of the command that torchrun and wandb's agent start."""

from lightning_fit.cli.app import main

if __name__ == "__main__":
    main()
