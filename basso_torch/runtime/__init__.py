"""A run under way: its session, the loops that evaluate its points, and when it stops."""
