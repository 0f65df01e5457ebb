"""Builds the open body from Anny. Needed only to rebuild `data/open_body.npz`."""
