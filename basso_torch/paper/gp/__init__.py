"""Proposal B: a Gaussian process on each subregion."""
