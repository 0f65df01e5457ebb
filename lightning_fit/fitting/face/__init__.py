"""A head from 2D face landmarks."""
