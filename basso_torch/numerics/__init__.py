"""Batched numerical methods that several parts use. They know nothing of BASSO."""
