"""A body from several calibrated cameras."""
