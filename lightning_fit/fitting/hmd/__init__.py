"""A body from a headset and two hands: whole recordings, and live frames."""
