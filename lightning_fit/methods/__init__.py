"""One folder a paper. Methods do not import each other."""
