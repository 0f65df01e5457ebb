"""One-camera video: stills to pretrain on, and clips to adapt to."""
