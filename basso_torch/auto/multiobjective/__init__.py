"""Several objectives, as a layer over the one search: docs/algorithm.md, "Several objectives"."""
