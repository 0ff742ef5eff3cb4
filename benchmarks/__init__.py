"""Benchmarks. Run each as `python -m benchmarks.NAME` from the top of the clone; docs/benchmarks.md has the results."""
