"""The experiments of the paper. Run them with `python -m benchmarks.paper SIZE`; docs/paper.md has the findings."""
