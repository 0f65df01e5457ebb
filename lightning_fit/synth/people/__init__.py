"""Procedural people: identities, skin, hair and clothes on a body's own mesh, and the poses that they take."""
