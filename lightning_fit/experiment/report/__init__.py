"""Tables, charts and self-contained pages, shared by the leaderboard, sweeps and the demo. None imports torch."""
