"""mortfast beside its peers. Run `python -m benchmarks`, or `pytest benchmarks`."""
