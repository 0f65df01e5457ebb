"""From a user's file to a motion: the functions behind `fit` and `convert`."""
