"""A body from 3D markers or joints."""
