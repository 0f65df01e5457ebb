"""Errors between predicted and true bodies, as torchmetrics classes."""
