"""3DPW as downloaded, and the protocols that score it."""
