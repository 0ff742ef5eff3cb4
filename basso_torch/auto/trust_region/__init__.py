"""The trust-region loop of all local models: docs/algorithm.md, "The trust region"."""
