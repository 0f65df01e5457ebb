"""Our speed beside the rivals': `python -m benchmarks`. docs/benchmarks.md gives the method."""
