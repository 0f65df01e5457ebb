"""Blender's Cycles as a renderer of scenes. Blender runs in a process, and on a Python, of its own."""
