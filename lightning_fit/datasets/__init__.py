"""LightningDataModules, one module a data set."""
