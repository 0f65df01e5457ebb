"""From a motion to the files that leave the product: animations, meshes and previews."""
