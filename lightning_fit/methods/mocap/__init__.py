"""Self-supervised motion capture from one video, after Tung, Tung, Yumer and Fragkiadaki (2017)."""
