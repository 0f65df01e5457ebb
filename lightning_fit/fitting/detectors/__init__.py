"""People and their landmarks in pictures: the interface, tracking, and the detectors that ship."""
