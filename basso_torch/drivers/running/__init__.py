"""A run under way: its state, the loops that evaluate its points, and when it stops."""
