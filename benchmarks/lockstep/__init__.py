"""`BatchOptimizer` beside the fastest peers, on objectives that are written in torch."""
