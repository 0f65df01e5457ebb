"""The hierarchical, disentangled body embedding of Jiang et al., learned on ACAP features."""
