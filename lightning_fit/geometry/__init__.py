"""Rotations, kinematics, cameras and mesh operators. Knows no humans."""
