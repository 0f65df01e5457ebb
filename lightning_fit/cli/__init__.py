"""The `lightning-fit` command. Modules here import torch only inside their functions."""
