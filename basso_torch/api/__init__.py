"""The entry points, and the results that they build from a session."""
