"""Generated pictures for training: their source, their store and their folders."""
