"""A registered mesh from a raw scan."""
