"""Proposal C: a full quadratic on each subregion, fitted by the lasso."""
