"""From a user's file to a motion: one package for each kind of `fit`."""
