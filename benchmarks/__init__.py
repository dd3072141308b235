"""Benchmarks and the papers' experiments. Run them with `python -m benchmarks`."""
