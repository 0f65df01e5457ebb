"""Fitting and editing bare meshes with a body embedding, such as `acap`."""
