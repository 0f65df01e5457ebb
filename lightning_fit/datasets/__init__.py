"""LightningDataModules, one package for each kind of data."""
